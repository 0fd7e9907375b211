"""Decides whether anything is there, how many sources there are, and which model holds.

    window.py, detection.py, pulses.py   is there a source, on which elements, and when?
    parts.py, turns.py                   do transmitters take turns in it?
    selector.py, observation.py          what a window shows before any fit
    waveform/                            what only its signs show: keying, locks and kurtosis
    stepwise.py                          the search for a model, which fits with `fitter.py`
    opening.py                           its first fit
    freeing.py, diagnosis.py             its rules for freeing parameters, and their F tests
    counting.py, candidates.py           its rules for adding sources, and their score test
    screen.py                            a cheaper form of that test, for the first pass
    coherence.py                         whether one source is another's moving echo
    envelope.py                          the posterior of each kurtosis
    rivals.py                            other models that fit about as well

Each rule is here because a benchmark's row, or a test, is worse without it. That row follows the
rule, and must be run after any change to it. A row with no benchmark named is in `coverage`.

Detection
- The threshold rises in short windows: `outdoors`, noise in 499 channels.
- A burst is measured in its own sub-windows: `burst`.
- Its fluctuation, and not the burst test, says whether a detected source is steady: `offsets`.
- A pulse is sought in the signs' spectrogram: `outdoors`, the tags.

One source
- The kurtosis is freed, and has a term in the budget: `tone`, `fm` and `qpsk`.
- Two elements measure it from their signs, and also fit a carrier where offsets hide it:
  `two_elements`. They look for shaped symbols too: the test of shaped QPSK on two elements.
- The gains are freed, also where only the residual misfits: `spread`, and its test at 20 dB.
- The phases are freed, and a misfit has its terms: `echoes`; `response`, few pilots;
  and the tests of a second emitter.
- Keying is sought in the signs and in the kurtosis. The duty is freed before the gains, and is kept
  if it explains them: `keying`.
- Locks are sought in the signs, and have a term: `locked tone` and `PSK, no offset`.
- A steady carrier starts from the window before: `speed`, FM.

Several sources, and elevation
- MUSIC starts the sources that are plain: the test of seven on eight elements.
- Non-negative least squares starts more sources than elements: `large`, the sparse line.
- A source must stand out of any misfit, show in the correlation's rank, and be stronger than the
  distortion of a carrier beside it: `several`, one source reported as two; and `distorted`.
- The kurtoses are freed before a third source is added: `several`, the share counted right.
- They start again when a source is added: `several`, QPSK on the circle at 20 and 10 dB.
- A weak source is tried at its images: `several`, FM on the line at 10 and 0 dB.
- Duties must explain more than their share of a misfit: `several`, three sources on the circle.
- A source is sought beside a carrier with its gains held too: `shared`, weak FM under strong.
- A source that is coherent with a stronger one is dropped, and a step between turns must be abrupt
  and beyond any drift: `shared`, one source with fading.
- Under Kronecker weights, a candidate is judged by its own scatter: the test of one strong carrier
  on 32 elements.
"""
