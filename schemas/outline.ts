// What a schema takes, in terms that all libraries share. An outline decides no verdict: the library always validates.
// It guides the conversion of what the wire carries, and says how much work a value can cause.

export type Outline = Leaf | Literal | ObjectOutline | ArrayOutline | SetOutline | MapOutline | Combination | Link;

export interface Leaf {
  /**
   * `any` takes every value as it is. `opaque` is a schema that cannot be looked into, and `coerced` is a schema that
   * makes something of every value, such as 0 of null.
   */
  kind: "any" | "opaque" | "coerced" | "never" | "null" | "undefined" | "date" | "bytes" | Primitive;
  /** Whether a value of this kind passes the schema's checks. It is set only where asking runs none of the app's code. */
  accepts?: (value: unknown) => boolean;
}

type Primitive = "string" | "number" | "boolean" | "bigint";

export interface Literal {
  kind: "literal";
  values: readonly unknown[];
}

export interface Field {
  outline: Outline;
  /** Whether the key may be missing. */
  optional: boolean;
}

export interface ObjectOutline {
  kind: "object";
  fields: ReadonlyMap<string, Field>;
  /** For the values of all other keys, if the schema keeps them. */
  rest: Outline | undefined;
  /** Narrows `rest` for one key, where it is keys of some pattern that have a schema. */
  restFor?: (key: string) => Outline | undefined;
  /** Set if the library reads a missing key as undefined, so that it is the field's schema which says whether it may be missing. */
  missingIsUndefined?: boolean;
}

export interface ArrayOutline {
  kind: "array";
  /** A tuple's first items. */
  prefix: readonly Outline[];
  rest: Outline | undefined;
  /** A tuple's items after its rest. */
  suffix?: readonly Outline[];
}

export interface SetOutline {
  kind: "set";
  item: Outline;
}

export interface MapOutline {
  kind: "map";
  key: Outline;
  value: Outline;
}

export interface Combination {
  kind: "union" | "intersection";
  members: readonly Outline[];
}

/** Stands for its target: where a schema refers to a schema that contains it, or where there is more to say of the target. */
export interface Link {
  kind: "link";
  target: Outline;
  /** Set if the app's own code sees the value after the target has passed it, as a refinement or a transform does. */
  hasCallback?: boolean;
}

export const leaf = (kind: Leaf["kind"], accepts?: Leaf["accepts"]): Leaf => ({ kind, accepts });
export const OPAQUE: Outline = leaf("opaque");
export const UNDEFINED: Outline = leaf("undefined");
export const NULL: Outline = leaf("null");
export const either = (...members: Outline[]): Outline => ({ kind: "union", members });
export const withCallback = (target: Outline): Outline => ({ kind: "link", target, hasCallback: true });
export const listOf = (item: Outline): Outline => ({ kind: "array", prefix: [], rest: item });
export const recordOf = (value: Outline): Outline => ({ kind: "object", fields: new Map(), rest: value });

export function literalOf(values: readonly unknown[]): Outline {
  const others = values.filter((value) => value !== null && value !== undefined);
  const literal: Outline = { kind: "literal", values: others };
  if (others.length === values.length) return literal;
  return either(
    literal,
    ...values.flatMap((value) => (value === null ? [NULL] : value === undefined ? [UNDEFINED] : [])),
  );
}

/** The outline of a schema that takes the instances of a class. */
export function instancesOf(type: unknown): Outline {
  if (type === Uint8Array || type === Buffer) return leaf("bytes");
  if (type === Date) return leaf("date");
  if (type === Set) return { kind: "set", item: leaf("any") };
  if (type === Map) return { kind: "map", key: leaf("any"), value: leaf("any") };
  return type === Array ? listOf(leaf("any")) : OPAQUE;
}

export function childrenOf(outline: Outline): readonly Outline[] {
  switch (outline.kind) {
    case "object":
      return [...[...outline.fields.values()].map((field) => field.outline), ...(outline.rest ? [outline.rest] : [])];
    case "array":
      return [...outline.prefix, ...(outline.rest ? [outline.rest] : []), ...(outline.suffix ?? [])];
    case "set":
      return [outline.item];
    case "map":
      return [outline.key, outline.value];
    case "union":
    case "intersection":
      return outline.members;
    case "link":
      return [outline.target];
    default:
      return [];
  }
}

/** Every outline that can be reached from `root`, once each. */
export function allIn(root: Outline): Outline[] {
  const found = new Set([root]);
  for (const outline of found) for (const child of childrenOf(outline)) found.add(child);
  return [...found];
}

const choices = new WeakMap<Outline, readonly Outline[]>();

/** The outlines of which a value must fit one. None of them is a union or a link. */
export function choicesOf(root: Outline): readonly Outline[] {
  const known = choices.get(root);
  if (known !== undefined) return known;
  const seen = new Set<Outline>();
  const visit = (outline: Outline): Outline[] => {
    if (seen.has(outline)) return [];
    seen.add(outline);
    return outline.kind === "union" || outline.kind === "link" ? childrenOf(outline).flatMap(visit) : [outline];
  };
  choices.set(root, visit(root));
  return choicesOf(root);
}

export const mayBe = (outline: Outline, ...kinds: Outline["kind"][]): boolean =>
  choicesOf(outline).some(({ kind }) => kinds.includes(kind));

export const isContainer = ({ kind }: Outline): boolean =>
  kind === "object" || kind === "array" || kind === "set" || kind === "map";

export const isLeaf = (outline: Outline): outline is Leaf | Literal =>
  !isContainer(outline) && outline.kind !== "union" && outline.kind !== "intersection" && outline.kind !== "link";

export const fieldAt = ({ fields, rest, restFor }: ObjectOutline, key: string): Outline | undefined =>
  fields.get(key)?.outline ?? (restFor === undefined ? rest : restFor(key));

/** The outline of the item at `index` in an array of `length` items. */
export function itemAt(
  { prefix, rest, suffix = [] }: ArrayOutline,
  index: number,
  length: number,
): Outline | undefined {
  if (index < prefix.length) return prefix[index];
  return length - index <= suffix.length ? suffix[index - length + suffix.length] : rest;
}

/** Outlines one node of a library's schema. `visit` outlines a node within it. */
export type ReadNode<Node> = (node: Node, visit: (inner: Node) => Outline) => Outline;

// A function that makes a new schema for each level of a tree has no end. What lies past these limits is opaque.
const MOST_NODES = 20_000;
const MOST_DEPTH = 200;

export function buildOutline<Node>(root: Node, read: ReadNode<Node>): Outline {
  const known = new Map<Node, Outline>();
  let depth = 0;
  const visit = (node: Node): Outline => {
    const found = known.get(node);
    if (found !== undefined) return found;
    if (known.size >= MOST_NODES || depth >= MOST_DEPTH) return OPAQUE;
    const link: Link = { kind: "link", target: OPAQUE };
    known.set(node, link);
    depth++;
    try {
      link.target = read(node, visit);
    } catch {
      // This release of the library is built in another way, or a lazy schema needs a value. The node stays opaque.
    }
    depth--;
    known.set(node, link.target);
    return link.target;
  };
  return visit(root);
}
