import { ModuleRef } from '@nestjs/core';
import { STATIC_CONTEXT } from '@nestjs/core/injector/constants.js';
import { Module as ModuleNode } from '@nestjs/core/injector/module.js';
import { AuditSetupError } from '../entry/errors.js';
import type { Mark, Marks } from './marks.js';

/** A provider or controller of the application. */
export interface Member {
  /** Its instance; or its prototype, if Nest makes one for each request or consumer. */
  object: object;
  isSingleton: boolean;
}

/** A marked method, ready to call. */
export interface Found<Options> extends Mark<Options> {
  call: (argument: unknown) => unknown;
}

export type { ModuleNode };

/** Of the `candidates`, the module that `ref` belongs to and all that it imports. */
export function loadedWith(ref: unknown, candidates: readonly ModuleNode[]): ModuleNode[] {
  const loaded = new Set(candidates.filter((module) => module.providers.get(ModuleRef)?.instance === ref));
  for (const { imports } of loaded) {
    for (const module of imports) if (candidates.includes(module)) loaded.add(module);
  }
  return [...loaded];
}

/** Whether each provider has its instance. One that is made for each request or consumer may never have. */
export function isBuilt({ providers }: ModuleNode): boolean {
  return [...providers.values()].every(
    (wrapper) => wrapper.getInstanceByContextId(STATIC_CONTEXT).isResolved,
  );
}

export function membersOf(modules: Iterable<ModuleNode>): Member[] {
  // By object, since an alias has the instance of the provider that it stands for.
  const members = new Map<object, Member>();
  for (const module of modules) {
    for (const wrapper of [...module.providers.values(), ...module.controllers.values()]) {
      const isSingleton = wrapper.isDependencyTreeStatic() && !wrapper.isTransient;
      const object: unknown = isSingleton ? wrapper.instance : wrapper.metatype?.prototype;
      if (typeof object === 'object' && object) members.set(object, { object, isSingleton });
    }
  }
  return [...members.values()];
}

export function marksOn<Options>({ object }: Member, marks: Marks<Options>): Mark<Options>[] {
  try {
    return marks.of(object);
  } catch {
    // Some providers are proxies that refuse every access outside a request.
    return [];
  }
}

/** The methods that the module itself calls, in the order in which they are declared. */
export function methodsOf<Options>(members: readonly Member[], marks: Marks<Options>): Found<Options>[] {
  return members.flatMap((member) =>
    marksOn(member, marks).map((mark) => {
      if (!member.isSingleton) {
        throw new AuditSetupError(
          `${marks.decorator} on ${mark.where} needs one instance for the whole application, but the class is request-scoped or transient, or depends on one that is request-scoped. Move the method to a singleton provider.`,
        );
      }
      const methods = member.object as Record<string | symbol, (argument: unknown) => unknown>;
      return { ...mark, call: (argument) => methods[mark.key]!(argument) };
    }),
  );
}
