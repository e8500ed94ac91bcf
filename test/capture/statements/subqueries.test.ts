import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { useApp } from '../../support/app.js';
import { onDatabases } from '../../support/databases.js';

@Entity()
@Audited()
class Cart {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
}

@Entity()
class Item {
  @PrimaryColumn() cartId: number;
}

onDatabases(['mariadb'], 'a subquery in a transaction with an older snapshot', (name) => {
  const t = useApp(name, { entities: [Cart, Item] });

  beforeEach(async () => {
    await t.manager.query('DELETE FROM item');
    await t.manager.query('REPLACE INTO cart (id) VALUES (1), (2)');
  });

  test.each([
    'id IN (SELECT cartId FROM item)',
    'id = (select MAX(cartId) from item)',
    'EXISTS (SELECT 1 FROM item i WHERE i.cartId = cart.id)',
    'id IN (SELECT cartId FROM (SELECT cartId FROM item ORDER BY cartId LIMIT 5) newest)',
    'id IN (WITH filled AS (SELECT cartId FROM item) SELECT cartId FROM filled)',
    'id IN (SELECT cartId FROM item FOR UPDATE)',
    'id IN (SELECT cartId FROM item LOCK IN SHARE MODE)',
    'id IN ((SELECT cartId FROM item) UNION (SELECT 0))',
    'id IN (SELECT 1 UNION SELECT 0)',
    'id IN (SELECT cartId FROM item UNION ALL SELECT 0)',
    'id IN (SELECT a FROM (SELECT 0 AS a UNION SELECT cartId FROM item ORDER BY a LIMIT 5) both_parts)',
    "id IN (SELECT cartId AS share /* ) */ FROM item WHERE LENGTH('(select \\')') = 10 -- (\n)",
    'id IN (SELECT cartId FROM item WHERE cartId = :lock)',
  ])('sees the newest rows, as InnoDB has it: %s', async (where) => {
    await t.dataSource.transaction('REPEATABLE READ', async (m) => {
      await m.find(Item);
      await t.manager.insert(Item, { cartId: 1 });
      await m.createQueryBuilder().update(Cart).set({ n: 1 }).where(where, { lock: 1 }).execute();
    });
    expect(await t.manager.findBy(Cart, { n: 1 })).toEqual([{ id: 1, n: 1 }]);
  });

  test('does not let a row be deleted that has come into use', async () => {
    await t.dataSource.transaction('REPEATABLE READ', async (m) => {
      await m.find(Item);
      await t.manager.insert(Item, { cartId: 1 });
      await m.createQueryBuilder().delete().from(Cart).where('id NOT IN (SELECT cartId FROM item)').execute();
    });
    expect(await t.manager.find(Cart)).toEqual([{ id: 1, n: 0 }]);
  });
});
