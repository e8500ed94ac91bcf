/** Where a change found or left a child. It goes to an index beside the entry, and is not hashed. */
export interface ParentMark {
  parentType: string;
  /** Null if the foreign key is. */
  parentId: string | null;
  childType: string;
  childId: string;
  relation: string;
  /** The child was there before the change, after it, or both. `gone`: it was there when it was deleted. */
  side: 'old' | 'new' | 'both' | 'gone';
}
