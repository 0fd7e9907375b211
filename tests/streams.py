"""A stream's description in one line."""

from blocks.core.array_model import ArrayModel
from blocks.core.format import Format
from blocks.core.stream import Pending, Stream, Telemetry


def stream_of(*format_values, due_band=None, **fields):
    """Each keyword goes to the part that has a field of its name."""

    def taken(part):
        return {name: fields.pop(name) for name in part.__struct_fields__ if name in fields}

    return Stream(
        Format(*format_values, **taken(Format)),
        ArrayModel(**taken(ArrayModel)),
        telemetry=Telemetry(**taken(Telemetry)),
        pending=Pending(due_band, **taken(Pending)),
        **fields,
    )
