// Numbers and times as people read them, and as they type them.
// The gravest comes first. Harmless flags have no name, and so get no badge.
const FLAG_NAMES = {
  ghost: "Ghost",
  uncalibrated: "Uncalibrated",
  bad_heading: "Bad heading",
  poor_fit: "Poor fit",
  ambiguous: "Ambiguous",
  locked_tone: "Locked tone",
  bad_channel: "Bad channel",
  clipped: "Clipping",
  fading: "Fading",
};
const FIELD_NAMES = { channel_offset: "channels", channel_bandwidth: "width", min_snr_db: "squelch", pilot_bearing: "pilot's bearing" };
const LARGEST_BARE = { MHz: 1e5, kHz: 1e4 }; // any more is plainly in hertz

export const trimmed = (value, digits) => `${+value.toFixed(digits)}`.replace("-", "−");
export const signed = (value, digits) => (+value.toFixed(digits) < 0 ? "−" : "+") + Math.abs(value).toFixed(digits);
export const degrees = (value, digits) => `${value.toFixed(digits).replace("-", "−")}°`;
export const digitsFor = (width) => (width < 0.001 ? 5 : width < 0.1 ? 3 : width < 1 ? 2 : 1);
export const halfWidth = (width) => `± ${degrees(width, digitsFor(width))}`;
export const withInterval = (angle, width) => `${degrees(angle, width < 0.1 ? 2 : 1)} ${halfWidth(width)}`;
export const megahertz = (hertz) => `${trimmed(hertz / 1e6, 7)} MHz`;
export const kilohertz = (hertz) => `${trimmed(hertz / 1e3, 4)} kHz`;
export const lengthOf = (metres) => (metres < 1000 ? `${+metres.toPrecision(2)} m` : `${+(metres / 1000).toPrecision(metres < 1e4 ? 2 : 3)} km`);
export const counted = (count, one, many = `${one}s`) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
export const dated = (time) => (time ? `${time.slice(0, 10)} ${time.slice(11, 19)}` : "no date");
export const secondsBetween = (earlier, later) => (Date.parse(later) - Date.parse(earlier)) / 1000;
export const flagNames = (flags) => Object.keys(FLAG_NAMES).filter((flag) => flags.includes(flag)).map((flag) => FLAG_NAMES[flag]);
export const nameOf = ({ emitter_id, label }) => [emitter_id && `#${emitter_id}`, label].filter(Boolean).join(" ");

export function duration(seconds) {
  const [size, unit] = [[172_800, 86_400, "d"], [7200, 3600, "h"], [120, 60, "min"], [-Infinity, 1, "s"]].find(([least]) => seconds >= least).slice(1);
  return `${Math.floor(seconds / size)} ${unit}`;
}

export const ago = (seconds) => (seconds < -5 ? `${duration(-seconds)} ahead of this clock` : seconds < 1 ? "now" : `${duration(seconds)} ago`);

export function frequencyOf({ frequency_hz, offset_hz }) {
  if (!frequency_hz) return typeof offset_hz === "number" ? `${signed(offset_hz / 1e3, 2)} kHz` : "";
  return frequency_hz < 1e6 ? kilohertz(frequency_hz) : `${(frequency_hz / 1e6).toFixed(4)} MHz`;
}

// The angle to walk by, and its interval: from true north wherever that is known.
export const isTrue = (record) => typeof record.azimuth_deg === "number";
export const angleOf = (record) => (isTrue(record) ? [record.azimuth_deg, record.azimuth_ci95_deg] : [record.bearing_deg, record.ci95_deg]);
export const angleText = (record, headed) => withInterval(...angleOf(record)) + (headed && !isTrue(record) ? " from boresight" : "");

export const fieldName = (setting) => FIELD_NAMES[setting] ?? setting.replaceAll("_", " ");

// The station names its settings as the command line does, and here they are fields.
export function sentence(text) {
  const plain = text.replace(/(?<![\w'-])--([a-z][a-z-]*)/g, (_, flag) => `“${fieldName(flag.replaceAll("-", "_"))}”`);
  return plain.replace(/^“?[a-z](?!psd)/, (start) => start.toUpperCase()) + (/[.…?]$/.test(plain) ? "" : ".");
}

// Gives that unit to each number of a list or a range that has none.
export function inUnit(text, unit) {
  if (/^[-+−]?\d+,\d+$/.test(text) && unit === "MHz") return text; // a decimal comma, which the station will ask about
  return text.replace(/(?<=^|[,:])\s*[-+−]?(\d+\.?\d*|\.\d+)\s*(?=$|[,:])/g, (number, size) => (size < LARGEST_BARE[unit] ? `${number.trimEnd()} ${unit}` : number));
}
