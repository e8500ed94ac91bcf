import { Audited } from 'nestjs-audit-chain';
import {
  ChildEntity,
  Column,
  Entity,
  EntitySchema,
  JoinColumn,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  Tree,
  TreeChildren,
  TreeParent,
} from 'typeorm';
import type { Relation } from 'typeorm';
import { brief, useApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';

@Entity()
class Role {
  @PrimaryColumn() id: number;
  @ManyToMany(() => Member, (member) => member.roles, { onDelete: 'CASCADE' }) members: Relation<Member>[];
}

@Entity()
@Audited()
class Member {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: '' }) name: string;
  @ManyToMany(() => Role, (role) => role.members, { onDelete: 'CASCADE' }) @JoinTable() roles: Role[];
}

/** Not audited itself. */
@Entity()
class Country {
  @PrimaryColumn() code: string;
}

@Entity()
@Audited()
class City {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Country, { onDelete: 'CASCADE', onUpdate: 'CASCADE' }) country: Country;
}

@Entity()
@Audited()
class Street {
  @PrimaryColumn() id: number;
  @Column() cityId: number;
  @ManyToOne(() => City, { onDelete: 'CASCADE' }) @JoinColumn({ name: 'cityId' }) city: City;
}

@Entity()
@Audited()
class Resident {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Street, { onDelete: 'SET NULL', nullable: true }) street: Street | null;
}

@Entity()
@Audited()
class Folder {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Folder, { onDelete: 'CASCADE', nullable: true }) parent: Folder | null;
}

@Entity()
@Audited()
class Order {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: '' }) note: string;
  @OneToMany(() => Line, (line) => line.order, { cascade: true }) lines: Relation<Line>[];
}

@Entity()
@Audited()
class Line {
  @PrimaryGeneratedColumn() id: number;
  @Column() sku: string;
  @ManyToOne(() => Order, (order) => order.lines, { nullable: true }) order: Relation<Order>;
}

@Entity()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
@Audited()
class Content {
  @PrimaryGeneratedColumn() id: number;
  @Column() title: string;
}

@ChildEntity()
class Photo extends Content {
  @Column() width: number;
}

@ChildEntity()
class Question extends Content {
  @Column() answers: number;
}

@Audited({ exclude: ['internal'] })
abstract class Base {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: 'x' }) internal: string;
}

@Entity()
class Derived extends Base {
  @Column() label: string;
}

const trees = (['closure-table', 'materialized-path', 'nested-set'] as const).map((type) => {
  class Node {
    @PrimaryGeneratedColumn() id: number;
    @Column() name: string;
    @TreeParent() parent: Relation<Node>;
    @TreeChildren() children: Relation<Node>[];
  }
  Object.defineProperty(Node, 'name', { value: `Node_${type.replace('-', '_')}` });
  for (const decorate of [Entity(), Tree(type), Audited()]) decorate(Node);
  return [type, Node] as const;
});

const Gadget = new EntitySchema<{ id: number; name: string; pin: string }>({
  name: 'Gadget',
  columns: {
    id: { type: Number, primary: true, generated: true },
    name: { type: String },
    pin: { type: String },
  },
});

describe.each(DATABASES)('relations on %s', (name) => {
  const t = useApp(name, {
    entities: [
      Role,
      Member,
      Country,
      City,
      Street,
      Resident,
      Folder,
      Order,
      Line,
      Content,
      Photo,
      Question,
      Derived,
      Gadget,
      ...trees.map(([, type]) => type),
    ],
    audit: { entities: [{ entity: Gadget, name: 'Device', mask: ['pin'] }] },
  });
  const taken = async () => (await t.take()).map(brief);

  beforeAll(() => t.manager.insert(Role, [{ id: 1 }, { id: 2 }, { id: 3 }]));
  beforeEach(() => t.take());
  afterEach(async () => expect((await t.chain.verifyChain()).errors).toEqual([]));

  describe('many-to-many', () => {
    const roles = (...ids: number[]) => ids.map((id) => ({ id }) as Role);
    const member = async () => {
      const saved = await t.manager.save(t.manager.create(Member, { roles: roles(1, 2) }));
      const id = `${saved.id}`;
      expect((await taken()).slice(1)).toEqual([['linked', 'Member', id, null, { roles: [1, 2] }]]);
      return { saved, id, relation: t.dataSource.createQueryBuilder().relation(Member, 'roles').of(saved) };
    };

    test.each(['save()', 'addAndRemove()'])('%s from [1, 2] to [2, 3] unlinks 1 and links 3', async (way) => {
      const { saved, id, relation } = await member();
      if (way === 'save()') await t.manager.save(Object.assign(saved, { roles: roles(2, 3) }));
      else await relation.addAndRemove([3], [1]);
      expect((await taken()).sort()).toEqual([
        ['linked', 'Member', id, null, { roles: [3] }],
        ['unlinked', 'Member', id, { roles: [1] }, null],
      ]);
    });

    test('removing a link that is not there gives no entry', async () => {
      await (await member()).relation.remove(3);
      expect(await taken()).toEqual([]);
    });

    test('a link made from the other side is recorded on the audited one', async () => {
      const { saved, id } = await member();
      await t.dataSource.createQueryBuilder().relation(Role, 'members').of(3).add(saved);
      expect(await taken()).toEqual([['linked', 'Member', id, null, { roles: [3] }]]);
    });

    test('deleting either side records the links that go with it', async () => {
      const { saved, id, relation } = await member();
      await t.manager.insert(Role, { id: 9 });
      await relation.add(9);
      await t.take();
      await t.manager.delete(Role, 9);
      await t.manager.delete(Member, saved.id);
      expect(await taken()).toEqual([
        ['unlinked', 'Member', id, { roles: [9] }, null],
        ['deleted', 'Member', id, { id: saved.id, name: '' }, null],
        ['unlinked', 'Member', id, { roles: [1, 2] }, null],
      ]);
    });
  });

  describe('database cascades', () => {
    const town = async (code: string, id: number) => {
      await t.manager.insert(Country, { code });
      await t.manager.insert(City, { id, country: { code } });
      await t.manager.insert(Street, { id, cityId: id });
      await t.manager.insert(Resident, { id, street: { id } });
      return taken();
    };

    test('a foreign key appears once, as an id', async () => {
      expect(await town('AT', 1)).toEqual([
        ['created', 'City', '1', null, { id: 1, country: 'AT' }],
        ['created', 'Street', '1', null, { id: 1, cityId: 1 }],
        ['created', 'Resident', '1', null, { id: 1, street: 1 }],
      ]);
    });

    test('CASCADE and SET NULL are followed to any depth from a parent that is not audited', async () => {
      await town('BE', 2);
      await t.manager.delete(Country, { code: 'BE' });
      expect(await taken()).toEqual([
        ['deleted', 'City', '2', { id: 2, country: 'BE' }, null],
        ['deleted', 'Street', '2', { id: 2, cityId: 2 }, null],
        ['updated', 'Resident', '2', { street: 2 }, { street: null }],
      ]);
    });

    test('ON UPDATE CASCADE is followed', async () => {
      await town('CS', 3);
      await t.manager.update(Country, { code: 'CS' }, { code: 'CZ' });
      expect(await taken()).toEqual([['updated', 'City', '3', { country: 'CS' }, { country: 'CZ' }]]);
    });

    test('a table that refers to itself records each row once', async () => {
      for (const [id, parent] of [
        [1, null],
        [2, 1],
        [3, 2],
        [4, null],
      ]) {
        await t.manager.insert(Folder, { id: id!, parent: parent === null ? null : { id: parent } });
      }
      await t.take();
      await t.manager.delete(Folder, [1, 2]);
      expect((await t.take()).map(({ event, entityId }) => `${event} ${entityId}`).sort()).toEqual([
        'deleted 1',
        'deleted 2',
        'deleted 3',
      ]);
    });

    test('a relation builder that sets a parent is an update of the child', async () => {
      await town('DK', 4);
      await t.dataSource.createQueryBuilder().relation(Resident, 'street').of(4).set(null);
      expect(await taken()).toEqual([['updated', 'Resident', '4', { street: 4 }, { street: null }]]);
    });
  });

  test('an order with two lines, then with one, records the orphan', async () => {
    const order = await t.manager.save(t.manager.create(Order, { lines: [{ sku: 'a' }, { sku: 'b' }] }));
    const created = await t.take();
    expect(created.map(({ event, entityType }) => `${event} ${entityType}`)).toEqual([
      'created Order',
      'created Line',
      'created Line',
    ]);
    expect(new Set(created.map(({ transactionId }) => transactionId)).size).toBe(1);
    const orphan = order.lines.pop()!;
    await t.manager.save(order);
    expect(await taken()).toEqual([
      ['updated', 'Line', `${orphan.id}`, { order: order.id }, { order: null }],
    ]);
  });

  test('rows of one table are recorded as their own subclass', async () => {
    const photo = await t.manager.save(t.manager.create(Photo, { title: 'p', width: 3 }));
    const question = await t.manager.save(t.manager.create(Question, { title: 'q', answers: 1 }));
    expect((await t.take()).map(({ newValues }) => newValues)).toEqual([
      { id: photo.id, kind: 'Photo', title: 'p', width: 3 },
      { id: question.id, kind: 'Question', title: 'q', answers: 1 },
    ]);
    await t.manager.update(Content, [photo.id, question.id], { title: 'same' });
    expect((await t.take()).map(({ entityType }) => entityType).sort()).toEqual(['Photo', 'Question']);
    expect(await t.query.history(Content, photo.id)).toHaveLength(2);
  });

  test('a subclass inherits @Audited() and its options', async () => {
    const { id } = await t.manager.save(t.manager.create(Derived, { label: 'a' }));
    expect(await taken()).toEqual([['created', 'Derived', `${id}`, null, { id, label: 'a' }]]);
  });

  test.each(trees)('a %s tree records its nodes and moves, not its bookkeeping', async (_, Node) => {
    const save = (values: object) => t.manager.save(t.manager.create(Node, values));
    const root = await save({ name: 'root' });
    const left = await save({ name: 'left', parent: root });
    const leaf = await save({ name: 'leaf', parent: root });
    await t.manager.save(Object.assign(leaf, { parent: left }));
    expect((await t.take()).map(({ oldValues, newValues }) => [oldValues, newValues])).toEqual([
      [null, { id: root.id, name: 'root', parent: null }],
      [null, { id: left.id, name: 'left', parent: root.id }],
      [null, { id: leaf.id, name: 'leaf', parent: root.id }],
      [{ parent: root.id }, { parent: left.id }],
    ]);
    expect(await t.manager.getTreeRepository(Node).countDescendants(left)).toBe(2);
  });

  test('an EntitySchema gets its options through the module', async () => {
    const { id } = await t.manager.save(Gadget, { name: 'lock', pin: '1234' });
    expect((await t.query.history(Gadget, id)).map(brief)).toEqual([
      ['created', 'Device', `${id}`, null, { id, name: 'lock', pin: '***REDACTED***' }],
    ]);
  });
});
