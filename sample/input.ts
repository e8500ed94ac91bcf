import { BadRequestException } from '@nestjs/common';

export function textIn(body: unknown, name: string): string {
  const value = (body as Record<string, unknown> | undefined)?.[name];
  if (typeof value === 'string' && value !== '' && value.length <= 200) return value;
  throw new BadRequestException(`"${name}" must be a text of 1 to 200 characters.`);
}

export function countIn(body: unknown, name: string): number {
  const value = (body as Record<string, unknown> | undefined)?.[name];
  if (typeof value === 'number' && Number.isSafeInteger(value) && value > 0) return value;
  throw new BadRequestException(`"${name}" must be a whole number above 0.`);
}

export function listIn(body: unknown, name: string): unknown[] {
  const value = (body as Record<string, unknown> | undefined)?.[name];
  if (Array.isArray(value) && value.length > 0) return value;
  throw new BadRequestException(`"${name}" must be a list that is not empty.`);
}
