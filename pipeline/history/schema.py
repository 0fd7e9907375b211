"""A history's tables, and how those of an older version are brought up to date.

Every version has the same rows, so a history can be read before it has been migrated.
"""

from sqlite3 import Connection

from blocks.core.budget import NO_DIRECTION_DEG

VERSION = 2
APPLICATION_ID = int.from_bytes(b"1bit")

_IF_IT_HAS_A_DIRECTION = (
    f"iif(coalesce(azimuth_ci95_deg, ci95_deg) < {NO_DIRECTION_DEG}, {{}}, NULL)"
)
AZIMUTH = _IF_IT_HAS_A_DIRECTION.format(
    "coalesce(azimuth_deg, bearing_deg + 360 * (bearing_deg < 0))"
)
"""An emission's azimuth as it is searched. The bearing stands in where there was no heading."""
MIRROR_AZIMUTH = _IF_IT_HAS_A_DIRECTION.format("mirror_azimuth_deg")
IS_LONG = "duration_us > 600000000"
"""Most emissions are shorter than these ten minutes, so their starts say where to look."""
LONGEST_SHORT_US = 600_000_000


def whole_part(expression: str) -> str:
    """Returns SQL for a value as the indexes hold it: in one or two bytes, and not in eight."""
    return f"CAST({expression} AS INT)"


_TABLES = """
CREATE TABLE emissions (
 id INTEGER PRIMARY KEY AUTOINCREMENT, emitter_id INT NOT NULL, station_id INT,
 start_us INT NOT NULL, duration_us INT NOT NULL, is_open INT NOT NULL,
 start_sample INT, samples INT, flags TEXT, frequency_hz REAL, bearing_deg REAL, ci95_deg REAL,
 peak_snr_db REAL, windows INT, offset_hz REAL, bandwidth_hz REAL, emitter INT,
 elevation_deg REAL, elevation_ci95_deg REAL, azimuth_deg REAL, azimuth_ci95_deg REAL,
 mirror_azimuth_deg REAL, heading_deg REAL, latitude REAL, longitude REAL, peak_power_db REAL,
 period_s REAL);
CREATE INDEX open_emissions ON emissions (id) WHERE is_open;
CREATE TABLE emitters (
 id INTEGER PRIMARY KEY AUTOINCREMENT, label TEXT, centre_hz REAL, bandwidth_hz REAL,
 bearing_deg REAL, azimuth_deg REAL, ci95_deg REAL, station_id INT, latitude REAL, longitude REAL,
 heard_us INT);
CREATE TABLE stations (id INTEGER PRIMARY KEY, name TEXT);
CREATE TABLE occupancy (
 start_s INT, centre_hz REAL, bandwidth_hz REAL, is_offset INT, observed_s REAL, busy_s REAL,
 PRIMARY KEY (start_s, centre_hz, bandwidth_hz, is_offset)) WITHOUT ROWID;
CREATE TABLE stretches (
 origin TEXT, spans_hz TEXT, start_us INT, end_us INT,
 PRIMARY KEY (origin, spans_hz, start_us)) WITHOUT ROWID;
CREATE TABLE alerts (
 id INTEGER PRIMARY KEY AUTOINCREMENT, rule TEXT, time_us INT, message TEXT,
 refusals INT DEFAULT 0, sent_us INT);
CREATE INDEX waiting_alerts ON alerts (rule, refusals) WHERE sent_us IS NULL;
"""

# The first holds every searched value, so that a row is read only if it is likely to match.
_SEARCH_INDEXES = f"""
CREATE INDEX emissions_by_start ON emissions (start_us, emitter_id, frequency_hz,
 {whole_part("peak_snr_db")}, {whole_part(AZIMUTH)}, {whole_part(MIRROR_AZIMUTH)});
CREATE INDEX emissions_by_emitter ON emissions (emitter_id);
CREATE INDEX emissions_by_frequency ON emissions (frequency_hz);
CREATE INDEX emissions_by_snr ON emissions ({whole_part("peak_snr_db")});
CREATE INDEX long_emissions ON emissions (id) WHERE {IS_LONG};
PRAGMA user_version = {VERSION};
"""

_ONLY_IN_VERSION_1 = """
DROP TRIGGER ended; DROP TRIGGER dropped; DROP TABLE digests; DROP INDEX emitters_by_frequency;
"""


def version_of(db: Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def create(db: Connection) -> None:
    db.executescript(
        f"BEGIN; {_TABLES} {_SEARCH_INDEXES} PRAGMA application_id = {APPLICATION_ID}; COMMIT"
    )


def migrate(db: Connection) -> None:
    """It is one transaction, so a kill or a full disk leaves the older version whole."""
    db.executescript(f"BEGIN IMMEDIATE; {_ONLY_IN_VERSION_1} {_SEARCH_INDEXES} COMMIT")
