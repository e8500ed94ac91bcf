import { listOf, must, oneOf, shape } from '../../entry/checks.js';
import { escaped } from './html.js';

export const VERDICTS = ['valid', 'failed', 'unchecked'] as const;
/** How the verification of the whole chain ended when a report was made. `unchecked`: a key was missing. */
export type ReportVerdict = (typeof VERDICTS)[number];

/** A table with a heading. Without `columns`, each row begins with its label. */
export interface Section {
  title: string;
  text?: string;
  columns?: string[];
  rows: string[][];
}

/** What the signer states. Its wording is data, so that it can change while older reports still verify. */
export interface Summary {
  title: string;
  madeAt: string;
  verdict: ReportVerdict;
  headline: string;
  sections: Section[];
}

const string = must('a string', (value) => typeof value === 'string');
const section = shape(
  { title: string, text: string, columns: listOf(string), rows: listOf(listOf(string)) },
  ['title', 'rows'],
);

export const SUMMARY_CHECK = shape(
  { title: string, madeAt: string, verdict: oneOf(VERDICTS), headline: string, sections: listOf(section) },
  ['title', 'madeAt', 'verdict', 'headline', 'sections'],
);

/** The cells are HTML already. */
export function tableLines(
  columns: readonly string[] | undefined,
  rows: readonly (readonly string[])[],
): string[] {
  if (!rows.length) return [];
  const head = columns
    ? `<thead><tr>${columns.map((name) => `<th>${escaped(name)}</th>`).join('')}</tr></thead>`
    : '';
  const row = ([label = '', ...cells]: readonly string[]): string =>
    `<tr><th scope="row">${label}</th>${cells.map((cell) => `<td>${cell}</td>`).join('')}</tr>`;
  return [`<table>${head}<tbody>`, ...rows.map(row), '</tbody></table>'];
}

export function sectionLines({ title, text, columns, rows }: Section): string[] {
  return [
    `<h2>${escaped(title)}</h2>`,
    ...(text === undefined ? [] : [`<p>${escaped(text)}</p>`]),
    ...tableLines(
      columns,
      rows.map((cells) => cells.map(escaped)),
    ),
  ];
}
