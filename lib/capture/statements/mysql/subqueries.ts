/** Strings, quoted names, comments, parameters, words and parentheses. */
const TOKEN =
  /'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`|\/\*.*?\*\/|(?:--\s|#)[^\n]*|[:.@]*[\p{L}\d_$]+|[()]/gsu;

/** A query with a lock of its own keeps it. One clause cannot follow all parts of a UNION. */
const LEFT_ALONE = /^(?:lock|update|union|intersect|except)$/i;

/**
 * InnoDB runs the subqueries of an UPDATE or DELETE as locking reads, which see the newest rows. Those
 * of a SELECT see the transaction's snapshot, even under FOR UPDATE, unless each has its own clause.
 */
export function lockingSubqueries(select: string): string {
  if (!/.\bselect\b/is.test(select)) return select;
  const groups: { isQuery: boolean; leftAlone: boolean; previous: string }[] = [];
  return select.replace(TOKEN, (token) => {
    const group = groups.at(-1);
    if (token === '(') groups.push({ isQuery: false, leftAlone: false, previous: '' });
    else if (token === ')') {
      groups.pop();
      if (group?.isQuery && !group.leftAlone) return '\nLOCK IN SHARE MODE)';
    } else if (group) {
      const word = token.toLowerCase();
      group.isQuery ||= word === 'select';
      group.leftAlone ||= LEFT_ALONE.test(word) || (word === 'share' && group.previous === 'for');
      group.previous = word;
    }
    return token;
  });
}
