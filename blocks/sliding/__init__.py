"""The parts of the accumulator: where its checkpoints fall, and counting up to them."""
