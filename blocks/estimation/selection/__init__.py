"""Decides whether anything is there, how many sources there are, and which model holds.

Each rule is there for a row of a benchmark, most of them in `coverage` or `several`:

- The kurtosis is freed, and has a term: `tone`, `fm` and `qpsk`.
- Two elements measure the kurtosis from their signs: `two_elements`. Where offsets hide it, a
  carrier is fitted too: its `offsets`.
- The gains are freed, also where only the residual misfits: `spread`.
- The phases are freed; `wavefront` and `residual`: echoes with no option, and the real recordings.
- A burst is measured in its own parts: `burst`, and the survey's tag.
- The swing, and not the burst test, says whether a detected source is steady: `offsets`, K = 8 at
  −5 dB.
- Keying is sought in the signs. The duty is freed before the gains, and kept if it explains them:
  `keying`, most of all K = 3.
- Locks, and `rounding`: `locked tone` and `PSK, no offset`, where two elements need the kurtosis.
- MUSIC starts the sources that are plain: the speed of two sources, and the test of seven on eight
  elements.
- A source must show in the rank, and be over a least share of the power: one source reported as
  two, and echoes with `--sources auto`.
- The kurtoses are freed before a third source is added: QPSK on a line, at 5 and 0 dB.
- A weak source is tried at its images: FM on a line, at 10 and 0 dB.
- The kurtoses start again when a source is added: QPSK on a circle, at 20 and 10 dB.
- Amid a misfit, the duties must take more than their share of it: the telescope's recording.
- Two paths are fitted to uneven gains: echoes with either option.
- The threshold rises in short windows: noise in 499 channels, in `outdoors`.
- A pulse is sought in the signs' transform: the tags in `outdoors`.
- With a response, close peaks are judged again, and each of several sources is tried at its
  aliases: the railed line, in `response` and in its test.
- A steady carrier starts from the window before: the estimates a second for FM, in `speed`.
- Non-negative least squares starts more sources than elements: the sparse line in `large`.
- Under Kronecker weights, a candidate is judged by its own scatter: one strong carrier on 32
  elements, in its test.
"""
