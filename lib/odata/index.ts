export type { Condition } from './builder/condition.js';
export type {
  CollectionField,
  ComparableField,
  DateField,
  Field,
  FieldPath,
  FieldsOf,
  Member,
  NumberField,
  Operand,
  TextField,
  ValueAt,
} from './builder/field-types.js';
export { F, fieldsOf } from './builder/field.js';
export type { Term } from './builder/term.js';
export { literal, type Scalar } from './builder/values.js';
export { ODataRequestError, ODataResponseError, type ResponseErrorCode } from './client/errors.js';
export { odata, type ODataClient, type ODataClientOptions } from './client/odata.js';
export type { ODataQuery, ODataRequestOptions } from './client/query.js';
export type { EntityKey } from './client/request-url.js';
export type { FetchLike } from './client/transport.js';
export type { EntityMetadataLike } from './schema/entity-fields.js';
export { entitySchema, type ODataSchema } from './schema/entity-schema.js';
export { SchemaValidationError } from './schema/schema-validation-error.js';
export { formatExpression } from './syntax/format.js';
export { DEFAULT_LIMITS, type ParseLimits } from './syntax/limits.js';
export { parseFilter, parseOrderBy } from './syntax/parse.js';
export { ODataSyntaxError, type QueryOption, type SyntaxErrorCode } from './syntax/syntax-error.js';
export {
  type ArithmeticNode,
  type ArithmeticOperator,
  type ArrayNode,
  type CallNode,
  childrenOf,
  type ComparisonNode,
  type ComparisonOperator,
  type CountNode,
  type Expression,
  type FilteredNode,
  type FunctionName,
  type HasNode,
  type InArrayNode,
  type InCollectionNode,
  type InNode,
  type LambdaNode,
  type LiteralNode,
  type LogicalNode,
  type NegateNode,
  type NotNode,
  type ObjectNode,
  type OrderByItem,
  type PathNode,
  type TextLiteralType,
  type TypeCallNode,
} from './syntax/tree.js';
