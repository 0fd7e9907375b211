"""Compiles the joint fit's kernels."""

import numpy as np

from blocks.core.stream import Layout, Stream
from blocks.estimation.pairs import Pairs
from blocks.joint.counting import Question, count_sources
from blocks.joint.doubts import sources_of
from blocks.joint.fit import Fitter
from blocks.joint.reporting import locate
from blocks.joint.spaces import Sky


def warm_up_joint_fit() -> None:
    stream = Stream(0, 3, layout=Layout("uca", 0.2))
    pairs = Pairs(np.full(6, 0.1), np.eye(6, 4), np.zeros(6), np.zeros(6), 64)
    fitter = Fitter(sky := Sky(stream.geometry), pairs)
    answer = count_sources(fitter, Question(1, True, 0.1, "constant-envelope", lambda *_: True))
    locate(sky, sources_of(fitter, answer, False)[0], stream.analysis)
