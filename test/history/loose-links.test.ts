import { Entity, JoinTable, ManyToMany, PrimaryColumn } from 'typeorm';
import { withApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';

@Entity()
class Label {
  @PrimaryColumn() id: number;
}

@Entity()
class Card {
  @PrimaryColumn() id: number;
  @ManyToMany(() => Label, { createForeignKeyConstraints: false }) @JoinTable() labels: Label[];
}

test.each(DATABASES)('links without foreign keys stay with the key, not the row, on %s', (name) =>
  withApp(
    name,
    { entities: [Label, Card], audit: { auditAll: true } },
    async ({ unrecorded, manager, query }) => {
      const labelsOf = async (id: number) => {
        expect(await query.findDrift(Card)).toEqual([]);
        return (await query.snapshot(Card, id))!.labels;
      };
      await manager.insert(Label, { id: 7 });
      await manager.save(Card, { id: 1, labels: [{ id: 7 }] });
      await manager.update(Card, 1, { id: 2 });
      expect(await labelsOf(2)).toEqual([]);
      await manager.insert(Card, { id: 1 });
      expect(await labelsOf(1)).toEqual([7]);
      await manager.delete(Card, 1);
      await manager.update(Card, 2, { id: 1 });
      expect(await labelsOf(1)).toEqual([7]);
      await unrecorded('DELETE FROM card_labels_label');
      expect(await query.findDrift(Card)).toMatchObject([{ entityId: '1', fields: ['labels'] }]);
    },
  ),
);
