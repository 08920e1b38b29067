import gc
import logging
import sys
import traceback
import warnings

import numpy as np
import pytest

import mixtures
from mixtures.changes import changes
from mixtures.meeting import meeting, with_reserves
from mixtures.money import money

ONE_AT_A_TIME = {
    "whole": mixtures.whole,
    "meeting": meeting,
    "with_reserves": with_reserves,
    "money": money,
    "changes": changes,
}

warnings.simplefilter("ignore")
warnings.simplefilter("error", RuntimeWarning)
logging.disable(logging.CRITICAL)
gc.set_threshold(200_000)
for number in range(*map(int, sys.argv[2:])):
    try:
        if compare := ONE_AT_A_TIME.get(sys.argv[1]):
            print(number, compare(number), flush=True)
            continue
        for seed, (theirs, ours) in mixtures.rows(number).items():
            same = np.isclose(theirs, ours, rtol=1e-6, atol=0.01)
            verdict = "no reference" if np.isnan(theirs) else "same" if same else "WRONG"
            print(seed, verdict, theirs, ours, flush=True)
    except (Exception, pytest.fail.Exception) as error:
        where = [frame.name for frame in traceback.extract_tb(error.__traceback__)[1:]]
        print(number, "FAILED", *where[:2], where[-1], *repr(error).split()[:45], flush=True)
