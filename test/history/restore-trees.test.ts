import { AuditRestoreError, Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryGeneratedColumn, Tree, TreeChildren, TreeParent } from 'typeorm';
import { useApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';

const KINDS = (['closure-table', 'materialized-path', 'nested-set'] as const).map((kind) => {
  @Entity(kind.replace('-', '_'))
  @Audited()
  @Tree(kind)
  class Node {
    @PrimaryGeneratedColumn(kind === 'closure-table' ? ('uuid' as 'increment') : 'increment') id: number;
    @Column() name: string;
    @TreeParent() parent: Node | null;
    @TreeChildren() children: Node[];
  }
  return [kind, Node] as const;
});

describe.each(DATABASES)('restore of a tree on %s', (name) => {
  describe.each(KINDS)('with a %s', (_, Node) => {
    const t = useApp(name, { entities: [Node] });

    test('moves and inserts nodes so that the tree repository finds them, and makes no cycle', async () => {
      const nodes = t.manager.getTreeRepository(Node);
      const ids: Record<string, number> = {};
      for (const [name, parent] of ['r', 'ar', 'br', 'cr', 'kb', 'lk']) {
        ids[name] = (await nodes.save({ name, parent: parent ? { id: ids[parent] } : null })).id;
      }
      const at = (await t.entries()).at(-1)!;
      const move = (name: string, parent: string) =>
        nodes.save({ id: ids[name], parent: { id: ids[parent] } });
      const restore = (name: string) => t.query.restore(Node, ids[name], at);
      const shape = async () => {
        const subtrees = [];
        for (const node of await nodes.find({ order: { name: 'ASC' } })) {
          const below = (await nodes.findDescendants(node)).map(({ name }) => name);
          subtrees.push(below.sort().join(''));
        }
        return subtrees.join(' ');
      };
      const original = 'a bkl c kl l abcklr';
      expect(await shape()).toBe(original);

      for (const parent of ['a', 'c']) {
        await move('k', parent);
        expect(await restore('k')).toMatchObject({ restored: ['parent'], skipped: {} });
        expect(await shape()).toBe(original);
      }

      for (const name of 'lkbacr') await nodes.remove(await nodes.findOneByOrFail({ name }));
      for (const name of 'rbaklc') await restore(name);
      expect(await shape()).toBe(original);

      await move('k', 'a');
      await move('b', 'l');
      const reversed = 'abkl b c bkl bl abcklr';
      expect(await shape()).toBe(reversed);
      await t.take();
      await t.dataSource.transaction(() => expect(restore('k')).rejects.toThrow(AuditRestoreError));
      expect(await shape()).toBe(reversed);
      expect(await t.take()).toEqual([]);
      await restore('b');
      await restore('k');
      expect(await shape()).toBe(original);
      expect(await t.query.findDrift(Node)).toEqual([]);
    });
  });
});
