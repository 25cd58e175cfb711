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
  since: string | null;
}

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
    "buses" | "doubted" | "unobservable" | "dead" | "meters" | "outliers" | "missing" | "wrong_statuses",
    number
  >;
  problems: Problem[];
  problems_total: number;
  marks: Record<string, number[]>;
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
    loading: number | null;
  }[];
  meters: Meter[];
  statuses: { name: string; point: string | null; reported: string | null; estimated: string; forced: boolean }[];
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
  statuses: Record<string, number>;
}

interface Drift {
  total: number;
  meters: { point: string; rtu: string; bias: number }[];
}
