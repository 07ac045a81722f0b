// Reads from a syntax tree what a module imports, exports and declares.

import type { Compiled, Import } from "./jobs.js";
import { type TS, ts, walk } from "./typescript.js";

export function specifierOf(node: TS.Node): string | undefined {
  const specifier = ts.isImportDeclaration(node) || ts.isExportDeclaration(node) ? node.moduleSpecifier : undefined;
  return specifier !== undefined && ts.isStringLiteral(specifier) ? specifier.text : undefined;
}

function identifiersIn(node: TS.Node | undefined, found: Set<string> = new Set()): Set<string> {
  if (node !== undefined) walk(node, (each) => void (ts.isIdentifier(each) && found.add(each.text)));
  return found;
}

/**
 * The imports without which a file cannot be compiled as tsc would. A name that is exported again may be a type,
 * and what is emitted for a decorator or an enum's member depends on the declarations that it names.
 */
export function importsThatShapeCode(file: TS.SourceFile): Set<string> {
  const names = new Set<string>();
  const specifiers = new Set<string>();
  for (const statement of file.statements) {
    const specifier = specifierOf(statement);
    if (ts.isExportDeclaration(statement) && specifier !== undefined) specifiers.add(specifier);
    else if (ts.isExportDeclaration(statement)) identifiersIn(statement, names);
    else if (ts.isExportAssignment(statement) && ts.isIdentifier(statement.expression)) identifiersIn(statement, names);
  }
  if (!file.isDeclarationFile && file.text.includes("@")) {
    walk(file, (node) => {
      if (!ts.isDecorator(node)) return;
      identifiersIn(node, names);
      const owner = ts.isParameter(node.parent) ? node.parent.parent : node.parent;
      walk(owner, (part) => (ts.isTypeReferenceNode(part) ? identifiersIn(part.typeName, names) : !ts.isBlock(part)));
    });
  }
  if (file.text.includes("enum")) {
    // A member may name a constant of this file, which in turn names an import.
    const ofEnums = new Set<string>();
    walk(file, (node) => void (ts.isEnumMember(node) && identifiersIn(node.initializer, ofEnums)));
    const constants = file.statements
      .filter(ts.isVariableStatement)
      .flatMap((each) => each.declarationList.declarations);
    for (const name of ofEnums) {
      names.add(name);
      for (const each of constants) if (boundNames(each.name).includes(name)) identifiersIn(each.initializer, ofEnums);
    }
  }
  for (const statement of file.statements.filter(ts.isImportDeclaration)) {
    if ([...identifiersIn(statement.importClause)].some((name) => names.has(name)))
      specifiers.add(specifierOf(statement) ?? "");
  }
  return specifiers;
}

function boundNames(name: TS.BindingName): string[] {
  if (ts.isIdentifier(name)) return [name.text];
  return name.elements.flatMap((element) => (ts.isBindingElement(element) ? boundNames(element.name) : []));
}

function declaredBy(statement: TS.Statement): string[] {
  if (ts.isVariableStatement(statement))
    return statement.declarationList.declarations.flatMap(({ name }) => boundNames(name));
  if (ts.isFunctionDeclaration(statement) || ts.isClassDeclaration(statement))
    return statement.name ? [statement.name.text] : [];
  return ts.isImportDeclaration(statement) ? [...identifiersIn(statement.importClause)] : [];
}

/** The names that JavaScript uses and does not declare at its top level. */
export function freeNames(file: TS.SourceFile): Set<string> {
  const names = new Set<string>();
  walk(file, (node) => {
    if (!ts.isIdentifier(node)) return;
    if ((node.parent as TS.NamedDeclaration).name !== node || ts.isShorthandPropertyAssignment(node.parent))
      names.add(node.text);
  });
  for (const name of file.statements.flatMap(declaredBy)) names.delete(name);
  return names;
}

function importsOf(file: TS.SourceFile): Record<string, Import> {
  const imports = new Map<string, Import>();
  const namespaces = new Map<string, Import>();
  const entry = (specifier: string): Import => {
    const found = imports.get(specifier) ?? { names: [], whole: false, lazy: true };
    imports.set(specifier, found);
    return found;
  };
  for (const statement of file.statements) {
    const specifier = specifierOf(statement);
    if (specifier === undefined) continue;
    const found = Object.assign(entry(specifier), { lazy: false });
    if (ts.isExportDeclaration(statement) && statement.exportClause === undefined) found.whole = true;
    walk(statement, (node) => {
      if (ts.isImportSpecifier(node) || ts.isExportSpecifier(node))
        found.names.push((node.propertyName ?? node.name).text);
      if (ts.isNamespaceImport(node)) namespaces.set(node.name.text, found);
      if (ts.isNamespaceImport(node) || ts.isNamespaceExport(node)) found.whole = true;
    });
  }
  const noteUse = (found: Import | undefined, { parent }: TS.Node): void => {
    if (ts.isPropertyAccessExpression(parent)) found?.names.push(parent.name.text);
    if (!ts.isVariableDeclaration(parent) || !ts.isObjectBindingPattern(parent.name)) return;
    for (const { propertyName, name } of parent.name.elements)
      found?.names.push(...identifiersIn(propertyName ?? name));
  };
  walk(file, (node) => {
    if (ts.isIdentifier(node) && namespaces.has(node.text)) noteUse(namespaces.get(node.text), node);
    if (!ts.isCallExpression(node) || node.expression.kind !== ts.SyntaxKind.ImportKeyword) return;
    const [specifier] = node.arguments;
    if (specifier === undefined || !ts.isStringLiteralLike(specifier)) return;
    const awaited = ts.isParenthesizedExpression(node.parent.parent) ? node.parent.parent : node.parent;
    const found = Object.assign(entry(specifier.text), { whole: true });
    if (ts.isAwaitExpression(node.parent)) noteUse(found, awaited);
  });
  return Object.fromEntries(imports);
}

function exportedBy(statement: TS.Statement): string[] {
  if (ts.isExportAssignment(statement)) return ["default"];
  if (ts.isExportDeclaration(statement)) {
    const clause = statement.exportClause;
    if (clause === undefined) return [];
    return ts.isNamedExports(clause) ? clause.elements.map(({ name }) => name.text) : [clause.name.text];
  }
  const kinds = (ts.canHaveModifiers(statement) ? ts.getModifiers(statement) : undefined)?.map(({ kind }) => kind);
  if (!kinds?.includes(ts.SyntaxKind.ExportKeyword)) return [];
  return kinds.includes(ts.SyntaxKind.DefaultKeyword) ? ["default"] : declaredBy(statement);
}

/** `file` is an ES module that the compiler has emitted, so its types are gone. */
export function outline(file: TS.SourceFile, free: Set<string>): Omit<Compiled, "code"> {
  let hasTopLevelAwait = false;
  let assignsExports = false;
  const exports = file.statements.flatMap(exportedBy);
  const stars = file.statements.flatMap((statement) =>
    ts.isExportDeclaration(statement) && !statement.exportClause ? (specifierOf(statement) ?? []) : [],
  );
  const assigned: string[] = [];
  walk(file, (node) => {
    if (ts.isAwaitExpression(node) || (ts.isForOfStatement(node) && node.awaitModifier)) hasTopLevelAwait = true;
    if (ts.isBinaryExpression(node) && node.operatorToken.kind === ts.SyntaxKind.EqualsToken) {
      const [, root, name] =
        /^(module(?=\.exports\b)|exports(?=\.))(?:\.exports)?\.?([\w$]*)/.exec(node.left.getText()) ?? [];
      if (free.has(root)) {
        assignsExports = true;
        if (name !== "") assigned.push(name);
        else if (ts.isObjectLiteralExpression(node.right))
          assigned.push(...node.right.properties.flatMap((property) => [...identifiersIn(property.name)]));
      }
    }
    return !ts.isFunctionLike(node);
  });
  assignsExports &&= exports.length + stars.length === 0;
  return {
    imports: importsOf(file),
    exports: assignsExports ? assigned : exports,
    stars,
    hasTopLevelAwait,
    assignsExports,
  };
}
