// Reduces the bundle's source map to what a stack trace needs.

export interface SourceMap {
  sources: string[];
  mappings: string;
}

/** For each line of the bundle that is the author's, the columns at which a `file:line` begins. */
export type LineTable = Record<number, [column: number, place: string][]>;

const DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

/** Each digit has five bits of a number, low bits first, and a sixth that says that more follow. Bit 0 is the sign. */
function numbers(segment: string): number[] {
  return (segment.match(/[g-z0-9+/]*[A-Za-f]/g) ?? []).map((digits) => {
    const value = [...digits].reduceRight((sum, digit) => sum * 32 + (DIGITS.indexOf(digit) & 31), 0);
    return value & 1 ? -(value >> 1) : value >> 1;
  });
}

/** `nameOf` gives no name to a source that traces should leave out. */
export function lineTable(map: SourceMap, nameOf: (path: string) => string | undefined): LineTable {
  const names = map.sources.map(nameOf);
  const table: LineTable = {};
  let [source, line] = [0, 1];
  for (const [index, segments] of map.mappings.split(";").entries()) {
    let column = 1;
    for (const steps of segments.split(",").map(numbers)) {
      column += steps[0] ?? 0;
      if (steps.length < 4) continue;
      source += steps[1];
      line += steps[2];
      if (names[source] === undefined) continue;
      const [places, place] = [(table[index + 1] ??= []), `${names[source]}:${line}`];
      if (places.at(-1)?.[1] !== place) places.push([column, place]);
    }
  }
  return table;
}
