import numpy as np
import pandas as pd

import floodgate_torch as fg
from tests.cases import UNIT, cube, refuses


def test_arrays_of_the_wrong_shape_are_refused():
    with refuses(r"x must be \(rows, 2\)"):
        fg.Runs.from_arrays(np.zeros((5, 3)), np.zeros(5), cube(2))


def test_a_frame_is_matched_by_name_and_its_labels_are_coded():
    laws = {"a": UNIT, "soil": {"dist": "categorical", "labels": ["clay", "NA"]}}
    frame = pd.DataFrame(
        {"q": [5.0, 6, 8], "Soil ": ["NA", "clay", "NA"], "a": [0.1, 0.2, 0.4], "c": 1}
    )
    runs = fg.Runs.from_frame(frame, laws)
    assert runs.outputs == ("q",)
    assert np.hstack(runs.read()).tolist() == [[0.1, 1, 5], [0.2, 0, 6], [0.4, 1, 8]]
