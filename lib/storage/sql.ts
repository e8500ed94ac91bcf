/** A value that travels as a parameter. */
export type SqlValue = string | number | boolean | null;

/** SQL text with its values kept apart from it. */
export class Sql {
  constructor(
    readonly texts: readonly string[],
    readonly values: readonly (SqlValue | Sql)[] = [],
  ) {}

  /** The text, with whatever `bind` returns in the place of each value. */
  render(bind: (value: SqlValue) => string): string {
    let text = this.texts[0]!;
    this.values.forEach((value, index) => {
      text += (value instanceof Sql ? value.render(bind) : bind(value)) + this.texts[index + 1]!;
    });
    return text;
  }
}

/** Anything interpolated is a parameter, unless it is itself `Sql`. */
export function sql(texts: TemplateStringsArray, ...values: (SqlValue | Sql)[]): Sql {
  return new Sql(texts, values);
}

/** Text that is trusted to be SQL. */
export function raw(text: string): Sql {
  return new Sql([text]);
}

export function join(items: readonly (SqlValue | Sql)[], separator = ', '): Sql {
  return new Sql([...items.map((_, index) => (index ? separator : '')), ''], items);
}

/** An entry id as an integer literal: MySQL would compare a quoted one as a float. */
export function idLiteral(id: string): Sql {
  return raw(BigInt(id).toString());
}
