"""The history's emitters: reading them for the emitters block, and labelling them."""

from sqlite3 import Connection

from blocks.core.emission import EmitterRecord, KnownEmitters
from blocks.core.errors import InputError
from blocks.tracking.directory import MOST_EMITTERS


def known_emitters(db: Connection) -> KnownEmitters:
    """Returns all that have a label, and as many of the latest others as a run remembers."""
    rows = db.execute(
        "SELECT emitters.id, centre_hz, bandwidth_hz, bearing_deg, azimuth_deg, ci95_deg, name, "
        "latitude, longitude FROM emitters LEFT JOIN stations ON stations.id = station_id "
        f"ORDER BY label IS NULL, heard_us DESC LIMIT {MOST_EMITTERS}"
    ).fetchall()
    labelled = db.execute("SELECT id FROM emitters WHERE label NOT NULL")
    highest = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'emitters'").fetchone()
    return KnownEmitters(
        [EmitterRecord(*row) for row in reversed(rows)],
        frozenset(number for (number,) in labelled),
        highest[0] if highest else 0,
    )


def give_label(db: Connection, number: int, label: str | None) -> None:
    if label and label.isdecimal():
        raise InputError(f"the label {label} would pass for an emitter's number: add a letter")
    if not db.execute("UPDATE emitters SET label = ? WHERE id = ?", (label, number)).rowcount:
        raise InputError(f"the history has no emitter {number}: give an emission's emitter_id")
