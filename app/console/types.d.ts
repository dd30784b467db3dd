// The types that the console's modules share. Only `tsc` reads this file.

// biome-ignore lint/suspicious/noExplicitAny: the service's answers are not typed here; the browser tests cover them
type Unchecked = any;

/** An object from the service or from a form. */
type Data = Record<string, Unchecked>;

/** The lowest role that sees a control. */
type Role = "viewer" | "operator" | "admin" | "globalAdmin";

/** What a button does. The text that it returns is shown to the user. */
type Action = (item: Unchecked) => unknown;

/** One field of a form. Properties that are not described here go to its input element. */
interface Field {
  name: string;
  label: string;
  /** `select`, `checks` (a group of checkboxes), `textarea`, or an input's type. The default is `text`. */
  type?: string;
  /** The choices of a `select` or of `checks`, as {value: text}. */
  options?: Record<string, string>;
  hint?: string | false | null;
  /** Whether to show the field, given the form's values. */
  when?: (values: Unchecked) => boolean;
  /** It shares its row with another field. */
  half?: boolean;
  /** The id of a datalist with suggestions. */
  list?: string;
  required?: boolean;
  disabled?: boolean;
  placeholder?: string;
  min?: number;
  max?: number;
  step?: number;
  rows?: number;
}

interface FormOptions {
  title: string;
  text?: string | false;
  fields: Field[];
  values?: Data;
  /** The text of the submit button. */
  verb?: string;
  /** Gets the values of the visible fields, and returns the text to show the user. */
  run: (values: Unchecked, form: HTMLFormElement) => unknown;
}

interface TableOptions {
  /** Each heading, with a function that gives its cell for an item. The first column names the row. */
  columns: Record<string, (item: Unchecked) => Unchecked>;
  key: (item: Unchecked) => unknown;
  /** Each row's buttons. With `appliesTo`, a button shows only in some rows. */
  actions?: [text: string, action: Action, role?: Role, appliesTo?: (item: Unchecked) => boolean][];
  /** The text to show when there are no rows. */
  empty: string;
  /** Sort the rows by their names. */
  sorted?: boolean;
}

interface CallOptions {
  query?: Data;
  body?: object;
  /** An API key to send in place of the sign-in's token. */
  key?: string;
  headers?: Data;
  signal?: AbortSignal;
  timeoutS?: number;
  onAnswer?: (answer: Response) => void;
}

// Script tags load these two.
declare const Plotly: { react(node: Element, traces: Data[], layout: Data, config: Data): Promise<void> };
declare function SwaggerUIBundle(options: Data): void;
