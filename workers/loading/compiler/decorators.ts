// Tells standard decorators from legacy decorators, for a file that has no tsconfig.json to say which it uses.

import { type TS, ts, walk } from "./typescript.js";

const USES_CONTEXT = /DecoratorContext\b|\.addInitializer\(|\b(ctx|context)\.kind\b/;

/** A legacy decorator of a method takes a descriptor as its third parameter, and never returns a function. */
function replacesMember(decorator: TS.Decorator, checker: TS.TypeChecker): boolean {
  if (!ts.isClassElement(decorator.parent)) return false;
  const signatures = checker.getTypeAtLocation(decorator.expression).getCallSignatures();
  const isStandard = (signature: TS.Signature): boolean =>
    signature.parameters.length <= 2 && signature.getReturnType().getCallSignatures().length > 0;
  return signatures.length > 0 && signatures.every(isStandard);
}

export function usesStandardDecorators(program: TS.Program, path: string): boolean {
  const file = program.getSourceFile(path);
  if (file === undefined || !file.text.includes("@")) return false;
  const decorators: TS.Decorator[] = [];
  walk(file, (node) => void (ts.isDecorator(node) && decorators.push(node)));
  if (decorators.length === 0 || decorators.some(({ parent }) => ts.isParameter(parent))) return false;
  // A package's declarations may offer both kinds of decorator, so they are no sign of either.
  if (program.getSourceFiles().some((each) => !each.isDeclarationFile && USES_CONTEXT.test(each.text))) return true;
  return decorators.some((each) => replacesMember(each, program.getTypeChecker()));
}
