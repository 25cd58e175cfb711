// The parts of the REST answers that the page reads. The models are in gridtrim.schemas.

type Child = Node | string | number | false | null | undefined | Child[];
type Column = (number | null)[];
type Box = { left: number; right: number; bottom: number; top: number };
type Choice = { kind: string; id: string };

interface Chart {
  model: string;
  buses: { id: number[]; name: string[]; x: number[]; y: number[] };
  branches: { name: string[]; from_row: number[]; to_row: number[] };
}

interface Meter {
  point: string;
  rtu: string;
  bus: number;
  kind: string;
  unit: string;
  measured: number | null;
  raw?: number | null;
  estimated: number | null;
  score: number | null;
  quality: string;
  verdict: string;
  cause: string | null;
  found_by: string | null;
  since: string | null;
  override: "out_of_use" | "entered" | null;
}

interface Witness {
  points: string[];
  bus: number;
  implied: number | null;
  sigma: number | null;
  share: number;
}

interface Rejection {
  meter: Meter;
  sigma: number | null;
  witnesses: Witness[];
  instead: Witness[];
  extra_cost: number | null;
}

interface Violation {
  kind: "overload" | "overvoltage" | "undervoltage";
  element_type: string;
  element: number;
  name: string;
  value: number;
  limit: number;
  emergency_limit: number | null;
  certain: boolean;
  since: string;
}

type Ranked = { id: number; name: string; value: number; certain: boolean };
type Limits = Record<"rated_branches" | "limited_buses" | "overloads" | "voltage_violations" | "uncertain", number> &
  Record<"most_loaded" | "lowest_voltages" | "highest_voltages", Ranked[]> & { violations: Violation[] };
type Status = {
  name: string;
  point: string | null;
  reported: string | null;
  estimated: string;
  forced: boolean;
  suspected: boolean;
};

interface Feeder {
  kind: string;
  name: string;
  row: number;
  column: number;
  p_mw: number | null;
  q_mvar: number | null;
  status: Status | null;
  meters: Meter[];
  branch?: number;
  far_bus?: number;
  loading?: number | null;
}

interface Level {
  bus: number;
  name: string;
  base_kv: number | null;
  nodes: (Record<"row" | "first_column" | "last_column", number> & {
    name: string;
    is_busbar: boolean;
    bus: number | null;
    vm_pu: number | null;
    quality: string | null;
  })[];
  switches: { column: number; rows: number[]; is_breaker: boolean; status: Status; meters: Meter[] }[];
  feeders: Feeder[];
  meters: Meter[];
}

type QualityReport = Record<"scans" | "ok" | "degraded" | "breakdown" | "failed" | "outages_total", number> &
  Record<"since" | "until" | "meters_since" | "meters_until", string> & {
    recorded_since: string | null;
    valid_share: number | null;
    outages: { kind: string; start: string; end: string | null; seconds: number }[];
    residuals: { unit: string; threshold: number; readings: number; over: number }[];
    meters: Health[];
  };

interface Problem {
  key: string;
  severity: string;
  code: string;
  title: string;
  message: string;
  since: string;
  buses: number[];
  count: number;
  meters: Meter[];
  details: string[];
}

interface Overview {
  grid: string;
  model: string;
  epoch: number;
  seq: number;
  time: string;
  status: string;
  age_s: number;
  stale_after_s: number;
  lag_s: number | null;
  lagging: boolean;
  solve_ms: number;
  counts: Record<
    "buses" | "doubted" | "unobservable" | "dead" | "meters" | "outliers" | "missing" | "wrong_statuses" | "overrides",
    number
  >;
  problems: Problem[];
  problems_total: number;
  marks: Record<string, number[]>;
  limits: Limits;
}

interface Layer {
  vm_pu?: Column;
  p_mw?: Column;
  loading?: Column;
  tolerated?: Column;
}

interface Detail {
  name: string;
  substation: string | null;
  buses: {
    id: number;
    vm_pu: number | null;
    vm_kv?: number | null;
    va_deg: number | null;
    p_mw: number | null;
    q_mvar: number | null;
    quality: string;
  }[];
  branches: {
    id: number;
    name: string;
    from_bus: number;
    to_bus: number;
    from_closed: boolean;
    to_closed: boolean;
    p_from_mw: number | null;
    q_from_mvar: number | null;
    p_to_mw: number | null;
    q_to_mvar: number | null;
    loading: number | null;
  }[];
  tap?: { position: number; first: number; last: number; point: string | null } | null;
  meters: Meter[];
  statuses: Status[];
}

interface Trend {
  time: string[];
  series: Record<string, Column>;
}
interface Rights {
  read: boolean;
  operate: boolean;
}
interface Override {
  id: string;
  action: string;
  target: string;
  closed: boolean | null;
  value: number | null;
  since: string;
  reason: string;
  operator: string;
  expires: string;
}

interface Health {
  point: string;
  rtu: string;
  availability: number | null;
  outlier_share: number | null;
  mean: number | null;
  rms: number | null;
  last_cause: string | null;
}

interface HistoryEvent {
  id: number;
  kind: string;
  subject: string | null;
  cause: string | null;
  message: string | null;
  buses: number[];
  start: string;
  end: string | null;
  ending: string | null;
  case: string | null;
}

interface Demo {
  faults: Record<string, string>;
  chosen: string | null;
  planted: string;
  bad_meters: number;
  methods: { method: string; status: string; worst_error_mw: number | null; caught: number; blamed: number }[];
}

interface Replay {
  chart: Chart;
  frames: { overview: Overview; layers: Record<string, Layer> }[];
  offenders: { point: string; rtu: string; frames: number; cause: string }[];
  first: string;
  time: string[];
  series: Record<string, Column>;
  gaps: string[][];
  statuses: Record<string, number>;
}

interface Drift {
  total: number;
  meters: { point: string; rtu: string; bias: number }[];
}
