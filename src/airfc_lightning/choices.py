"""Named choices, apart from the code that acts on them, so that the schema loads no PyTorch."""

from typing import Literal

Budget = Literal["per_batch", "per_sample"]
Objective = Literal["weights", "activations", "task"]
TransceiverName = Literal["full", "diagonal", "scalar"]
FineTune = Literal["link", "weights"]
