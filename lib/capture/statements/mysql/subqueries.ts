/** Strings, quoted names, comments, parameters, words and parentheses. */
const TOKEN =
  /'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`|\/\*.*?\*\/|(?:--\s|#)[^\n]*|[:.@]*[\p{L}\d_$]+|[()]/gsu;

const LOCK = '\nLOCK IN SHARE MODE';
const COMBINES = /^(?:union|intersect|except)$/;

/** What is known of the text between two parentheses. */
interface Group {
  /** Where the SELECT stands that has no lock yet. */
  selectAt?: number | undefined;
  /** It has several SELECTs. One clause cannot follow them all, so each gets parentheses and its own. */
  isCombined?: boolean;
  previous?: string;
}

/**
 * InnoDB runs the subqueries of an UPDATE or DELETE as locking reads, which see the newest rows. Those
 * of a SELECT see the transaction's snapshot, even under FOR UPDATE, unless each has its own clause.
 */
export function lockingSubqueries(select: string): string {
  if (!/.\bselect\b/is.test(select)) return select;
  const isRecursive = /\brecursive\b/i.test(select);
  const insertions: [at: number, text: string][] = [];
  const groups: Group[] = [];
  const lock = (group: Group, at: number): void => {
    const { selectAt, isCombined } = group;
    group.selectAt = undefined;
    if (selectAt === undefined || (isCombined && isRecursive)) return;
    if (isCombined) insertions.push([selectAt, '(']);
    insertions.push([at, isCombined ? `${LOCK}) ` : LOCK]);
  };
  for (const { index, 0: token } of select.matchAll(TOKEN)) {
    const group = groups.at(-1);
    const word = token.toLowerCase();
    if (token === '(') groups.push({});
    else if (!group) continue;
    else if (token === ')') lock(groups.pop()!, index);
    else {
      group.isCombined ||= COMBINES.test(word);
      if (word === 'select') group.selectAt = index;
      // A query with a lock of its own keeps it.
      else if (word === 'lock' || (group.previous === 'for' && (word === 'update' || word === 'share')))
        group.selectAt = undefined;
      else if (COMBINES.test(word) || (group.isCombined && (word === 'order' || word === 'limit')))
        lock(group, index);
      group.previous = word;
    }
  }
  return insertions
    .sort(([a], [b]) => b - a)
    .reduce((text, [at, inserted]) => text.slice(0, at) + inserted + text.slice(at), select);
}
