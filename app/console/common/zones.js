// The time zones and price zones that forms offer.

/** Returns the time zones as {name: text}. `current` is among them even if this browser calls it otherwise. */
export function timeZones(current = "UTC") {
  const names = [...new Set(["UTC", current, ...Intl.supportedValuesOf("timeZone")])].sort();
  return Object.fromEntries(names.map((name) => [name, name.replaceAll("_", " ")]));
}

const labelled = (places) =>
  Object.fromEntries(Object.entries(places).map(([code, place]) => [code, `${place} (${code})`]));

export const BIDDING_ZONES = labelled({
  AT: "Austria",
  BE: "Belgium",
  CZ: "Czechia",
  DK1: "Denmark, west",
  DK2: "Denmark, east",
  FI: "Finland",
  FR: "France",
  "DE-LU": "Germany and Luxembourg",
  NL: "Netherlands",
  NO1: "Norway, south-east",
  NO2: "Norway, south-west",
  NO3: "Norway, central",
  NO4: "Norway, north",
  NO5: "Norway, west",
  PL: "Poland",
  PT: "Portugal",
  ES: "Spain",
  SE1: "Sweden, Luleå",
  SE2: "Sweden, Sundsvall",
  SE3: "Sweden, Stockholm",
  SE4: "Sweden, Malmö",
  CH: "Switzerland",
});

export const BRITISH_REGIONS = labelled({
  A: "Eastern England",
  B: "East Midlands",
  C: "London",
  D: "Merseyside and Northern Wales",
  E: "West Midlands",
  F: "North Eastern England",
  G: "North Western England",
  H: "Southern England",
  J: "South Eastern England",
  K: "Southern Wales",
  L: "South Western England",
  M: "Yorkshire",
  N: "Southern Scotland",
  P: "Northern Scotland",
});
