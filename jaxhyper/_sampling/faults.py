"""What is said about a point at which f fails."""

import numpy as np


def describe_point(point: np.ndarray) -> str:
    """The coordinates, with enough digits to call f there again."""
    return f"({', '.join(map(str, point))})"


def not_finite_error(point: np.ndarray) -> ValueError:
    """The error for a NaN or an infinity at a point of the domain."""
    return ValueError(
        f"`f` is not finite (NaN or infinity) at the point {describe_point(point)}. "
        "Mend f there, or shrink `domain`. If the point is on an edge or a known break, "
        '`approximate` with basis="piecewise" never samples an end or a break.'
    )


def note_points(error: BaseException, points: np.ndarray) -> None:
    """Add to f's own exception where it was called."""
    first = describe_point(points[0])
    where = (
        f"at the point {first}"
        if len(points) == 1
        else f"on a batch of {len(points)} points that starts with {first}"
    )
    note = f"`f` raised this {where}."
    if note not in getattr(error, "__notes__", ()):
        error.add_note(note)
