"""The parts of the emitters block, which remember detections for ever longer.

A track (`track.py`) follows one source's direction for seconds. An emission (`emission.py`) is one
spell on the air. An emitter (`emitter.py`) is the identity behind them, for as long as the history
keeps it. `blocks/matching.py` is the one rule by which a detection is matched to any of them.
"""
