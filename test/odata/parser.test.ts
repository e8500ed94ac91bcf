import {
  entitySchema,
  type Expression,
  formatExpression,
  ODataSyntaxError,
  parseFilter,
  parseOrderBy,
} from 'nestjs-audit-chain/odata';

/** Shows the grouping that the parser chose. */
function shape(node: Expression): string {
  switch (node.kind) {
    case 'logical':
      return `[${node.operands.map(shape).join(` ${node.operator} `)}]`;
    case 'comparison':
    case 'arithmetic':
      return `[${shape(node.left)} ${node.operator} ${shape(node.right)}]`;
    case 'not':
    case 'negate':
      return `[${node.kind} ${shape(node.operand)}]`;
    default:
      return formatExpression(node);
  }
}

function refusal(parse: () => unknown): ODataSyntaxError {
  try {
    parse();
  } catch (error) {
    if (error instanceof ODataSyntaxError) return error;
    throw error;
  }
  throw new Error('The text was accepted.');
}

describe('parseFilter', () => {
  it('gives plain nodes with their positions', () => {
    expect(parseFilter("Customer/City eq 'Bern'")).toEqual({
      kind: 'comparison',
      operator: 'eq',
      position: 14,
      left: { kind: 'path', variable: null, segments: ['Customer', 'City'], position: 0 },
      right: { kind: 'literal', type: 'string', value: 'Bern', position: 17 },
    });
  });

  it.each([
    ['a or b and c or d', '[a or [b and c] or d]'],
    ['(a or b) and c', '[[a or b] and c]'],
    ['(a and b) and (c and d)', '[a and b and c and d]'],
    ['not a and b', '[[not a] and b]'],
    ['not(a eq 1)', '[not [a eq 1]]'],
    ['not a in (1, 2)', '[not a in (1,2)]'],
    ['a gt 1 eq b lt 2', '[[a gt 1] eq [b lt 2]]'],
    ['a add b mul c sub d eq 0', '[[[a add [b mul c]] sub d] eq 0]'],
    ['a div b divby c mod d le -e', '[[[[a div b] divby c] mod d] le [negate e]]'],
    ['a EQ 1 AND NOT StartsWith(b, c)', '[[a eq 1] and [not startswith(b,c)]]'],
    ['\ta\r\neq  1 ', '[a eq 1]'],
    ['order eq notes or android ne nullable', '[[order eq notes] or [android ne nullable]]'],
    ['date eq date(in) and add add add eq 2', '[[date eq date(in)] and [[add add add] eq 2]]'],
    ['$it/not eq a/null', '[$it/not eq a/null]'],
    ['Größe gt 名前', '[Größe gt 名前]'],
  ])('groups %j as %s', (text, expected) => {
    expect(shape(parseFilter(text))).toBe(expected);
  });

  it.each([
    ['null', 'null', null],
    ['TRUE', 'boolean', true],
    ['false', 'boolean', false],
    ["''", 'string', ''],
    ["'O''Neil ''and'' (b)'", 'string', "O'Neil 'and' (b)"],
    ["'100%\\_'", 'string', '100%\\_'],
    ["duration'-P1DT2H0.5S'", 'duration', '-P1DT2H0.5S'],
    ["binary'T0RhdGE='", 'binary', 'T0RhdGE='],
    ["geography'SRID=4326;Point(8.5 47.4)'", 'geography', 'SRID=4326;Point(8.5 47.4)'],
    ["Sales.Color'Red,Blue'", 'enum', 'Red,Blue'],
  ])('reads %s as %s', (text, type, value) => {
    expect(parseFilter(`a eq ${text}`)).toMatchObject({ right: { kind: 'literal', type, value } });
  });

  it.each([
    ['9007199254740993', 'integer'],
    ['-007', 'integer'],
    ['+1.10', 'decimal'],
    ['0.1000000000000000000000001', 'decimal'],
    ['1.5E-10', 'double'],
    ['-INF', 'double'],
    ['NaN', 'double'],
    ['2000-02-29', 'date'],
    ['2024-01-31T09:30Z', 'dateTimeOffset'],
    ['2024-01-31T09:30:00.123456789-05:30', 'dateTimeOffset'],
    ['2016-12-31T23:59:60Z', 'dateTimeOffset'],
    ['23:59:59.5', 'timeOfDay'],
    ['01234567-89ab-cdef-0123-456789abcdef', 'guid'],
    ['ABCDEF01-89ab-cdef-0123-456789abcdef', 'guid'],
    ['1234e678-1234-1234-1234-123456789012', 'guid'],
  ])('keeps the exact text of %s, as %s', (value, type) => {
    expect(parseFilter(`a eq ${value}`)).toMatchObject({ right: { kind: 'literal', type, value } });
  });

  it.each<[string, object]>([
    ["event in ('a',null)", { kind: 'in', values: [{ value: 'a' }, { value: null }] }],
    ["'a' in Tags", { kind: 'inCollection', collection: { segments: ['Tags'] } }],
    ["Style has Sales.Color'Red'", { kind: 'has', flags: { typeName: 'Sales.Color' } }],
    ["MATCHESPATTERN(a,'^x')", { kind: 'call', name: 'matchesPattern' }],
    ['isof(Sales.Order)', { kind: 'typeCall', operand: null, typeName: 'Sales.Order' }],
    ['cast(a,Edm.Int32) eq 1', { left: { name: 'cast', operand: { segments: ['a'] } } }],
    ['Items/any()', { kind: 'lambda', operator: 'any', body: null }],
    ['Items/$count gt 1', { left: { kind: 'count', collection: { segments: ['Items'] } } }],
  ])('reads %s', (text, expected) => {
    expect(parseFilter(text)).toMatchObject(expected);
  });

  it.each([
    ['a in ["x", \'y\', 1, null]', "a in ('x','y',1,null)"],
    ['a in []', 'a in []'],
    ['[a, b] in [["\\"", 1 add 2], []]', '[a,b] in [["\\"",1 add 2],[]]'],
    ['a eq { "b c" : {"d":[true]}, "e":f/g }', 'a eq {"b c":{"d":[true]},"e":f/g}'],
    ["endswith($this,'x') and $this/a", "endswith($it,'x') and a"],
    ['a/@Unit.Scale#Short eq 2 and @Notes/any(n:n/b)', 'a/@Unit.Scale#Short eq 2 and $it/@Notes/any(n:n/b)'],
    ['a/$count($filter=b gt $it/b) gt 1', 'a/$filter($this/b gt $it/b)/$count gt 1'],
    [
      'a/$filter(isof(b,My.T))/$filter($this)/any(x:x eq c)',
      'a/$filter(isof($this/b,My.T))/$filter($this)/any(x:x eq c)',
    ],
  ])('reads %s, and writes it as %s', (text, written) => {
    expect(formatExpression(parseFilter(text))).toBe(written);
    expect(formatExpression(parseFilter(written))).toBe(written);
  });

  it('lets a schema see every path in JSON and in nested filters', () => {
    const schema = entitySchema('a/b', 'a/@Unit', 'c/*');
    expect(schema.validateFilter('a/$filter(b eq $it/c/x)/$count eq a/@Unit').kind).toBe('comparison');
    expect(() => schema.validateFilter('a/$count($filter=c) eq 1')).toThrow('"a/c"');
    expect(() => schema.validateFilter('a eq {"k":[d]}')).toThrow('"d"');
    expect(() => schema.validateFilter('c/@Unit eq 1')).toThrow('"c/@Unit"');
  });

  it('binds a lambda variable inside its lambda only', () => {
    const bound = { variable: 'i', segments: ['Qty'] };
    const free = { variable: null, segments: ['i', 'Qty'] };
    expect(parseFilter('Items/all(i: i/Qty eq $it/i/Qty) and i/Qty eq 1')).toMatchObject({
      operands: [{ body: { variable: 'i', predicate: { left: bound, right: free } } }, { left: free }],
    });
  });

  it.each([
    [' ', 0, 'It is empty'],
    ['a eq', 4, 'Expected a field or a value after "eq", but the text ends'],
    ['a eq 1 b', 7, 'Expected an operator'],
    ["a eq 'x", 5, 'never closed'],
    ["a eq 'O'Neil'", 8, "write the quote as ''"],
    ['b and (a eq 1', 6, 'bracket is never closed'],
    ['a eq 1)', 6, 'No bracket is open'],
    ['a >= 1', 2, 'Write "ge"'],
    ['a gte 1', 2, 'Write "ge"'],
    ['a eq "x"', 5, 'single quotes'],
    ["a like 'x'", 2, 'contains()'],
    ['a not in (1)', 2, 'before the condition'],
    ['a%20eq%201', 1, 'URL-encoded'],
    ['a eq 1; b', 6, 'U+003B'],
    ['a\u00a0eq 1', 1, 'U+00A0'],
    ['a eq 10M', 5, 'type suffix'],
    ['a eq 1and b', 5, 'not a number'],
    ['a eq 1900-02-29', 5, 'does not exist'],
    ['a eq 2024-13-01', 5, 'does not exist'],
    ['a eq 2024-01-01T24:00:00Z', 5, 'does not exist'],
    ['a eq 2024-01-01T10:00:00 02:00', 5, '%2B'],
    ["a eq datetime'2024-01-01'", 5, 'not OData v4'],
    ["a eq duration'PT'", 5, 'not a duration'],
    ["substringof('x',a)", 0, 'contains('],
    ["startwith(a,'x')", 0, 'Did you mean "startswith"?'],
    ['constructor(a)', 0, 'Unknown function'],
    ['substring(a) eq b', 0, 'takes 2 or 3 arguments, not 1'],
    ['cast(a,1) eq 1', 0, 'then a type'],
    ['a in ()', 6, 'Expected a constant'],
    ['a in (1,b)', 8, 'Expected a constant'],
    ['a in ["x"', 5, 'Add "]"'],
    ['a in ["\\q"]', 6, 'not a JSON string'],
    ['a eq {b:1}', 6, 'double quotes'],
    ['a in [1] and b eq "x"', 18, 'single quotes'],
    ['[a]', 0, 'not a condition'],
    ['a/$filter(1)/any()', 10, 'not a condition'],
    ['a/$count(b) eq 1', 9, '$filter='],
    ['a has 1', 6, 'an enum value'],
    ['Items/all()', 10, 'Expected a variable'],
    ['Items/any(Qty gt 1)', 14, 'Expected ":"'],
    ['a add 1', 2, 'not a condition'],
    ["a eq 'x' or 'y'", 12, 'not a condition'],
    ["not a eq 'x'", 0, 'Write not (a eq b)'],
  ])('refuses %j at position %i', (text, position, cause) => {
    const error = refusal(() => parseFilter(text));
    expect(error).toMatchObject({ option: '$filter', position, code: 'invalid' });
    expect(error.message).toContain(`position ${position}`);
    expect(error.message).toContain(cause);
  });

  it.each([
    ['a eq @p', '@p'],
    ['$root/a eq 1', '$root'],
    ['Sales.IsLate(a)', 'Sales.IsLate'],
    ['Items(1)/a', 'Items'],
    ['a/Items(1)', 'Items'],
    ['a/$count($search=x) eq 1', '$search'],
    ['a/$filter(b)/c', 'c'],
    ['case(a:1) eq 1', 'case'],
  ])('refuses %s by name', (text, name) => {
    expect(refusal(() => parseFilter(text)).message).toContain(`"${name}"`);
  });

  it('refuses a repeated query parameter', () => {
    expect(refusal(() => parseFilter(['a', 'b'] as never)).message).toContain('once');
  });
});

describe('parseOrderBy', () => {
  it('reads keys with their directions, ascending by default', () => {
    const items = parseOrderBy('Date DESC, substring(Name,1,2),desc asc,Items/$count desc');
    expect(items.map((item) => [shape(item.expression), item.direction])).toEqual([
      ['Date', 'desc'],
      ['substring(Name,1,2)', 'asc'],
      ['desc', 'asc'],
      ['Items/$count', 'desc'],
    ]);
  });

  it.each([
    ['a descending', 2],
    ['a desc asc', 7],
    ['a,', 2],
    ['', 0],
  ])('refuses %j at position %i', (text, position) => {
    expect(refusal(() => parseOrderBy(text))).toMatchObject({ option: '$orderby', position });
  });
});

describe('limits', () => {
  const roomy = { maxLength: 2_000_000 };

  it('accepts 8,192 characters and refuses more without reading them', () => {
    expect(parseFilter('a'.repeat(8192)).kind).toBe('path');
    expect(refusal(() => parseFilter('#'.repeat(8193))).code).toBe('too_long');
  });

  it('accepts 32 levels and refuses the next where it opens', () => {
    const nest = (levels: number): string => `${'('.repeat(levels)}a${')'.repeat(levels)}`;
    expect(parseFilter(nest(32)).kind).toBe('path');
    expect(refusal(() => parseFilter(nest(33)))).toMatchObject({ code: 'too_deep', position: 32 });
  });

  it.each([
    '(',
    '[',
    '{"a":',
    'a/$filter(',
    'a/$count($filter=',
    'not ',
    '-',
    'trim(',
    'a/any(x:',
    'a add ',
    'a eq ',
    'a or b and c eq d gt e add f mul (',
  ])('refuses %j repeated, at the highest depth setting too', (unit) => {
    const text = `${unit.repeat(20_000)}a`;
    expect(refusal(() => parseFilter(text, { ...roomy, maxDepth: 256 })).code).toBe('too_deep');
    expect(refusal(() => parseOrderBy(text, roomy)).code).toBe('too_deep');
  });

  it('keeps a chain of 150,000 conditions one level deep', () => {
    const tree = parseFilter(`(${'a or '.repeat(149_998)}a) or a`, { ...roomy, maxDepth: 2 });
    expect(tree.kind === 'logical' && tree.operands.length).toBe(150_000);
  });

  it.each([{ maxDepth: 257 }, { maxDepth: 0 }, { maxLength: NaN }])('refuses the setting %o', (limits) => {
    expect(() => parseFilter('a', limits)).toThrow(RangeError);
  });

  it('keeps long input and its line breaks out of messages', () => {
    const { message } = refusal(() => parseFilter(`a '\n${'x'.repeat(5000)}'`));
    expect(message).toMatch(/^.{1,250}$/);
  });
});
