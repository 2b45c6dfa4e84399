"""Source code as words that follow its meaning, and not its layout, messages or private names.

Each private name becomes a number, in the order in which they appear. So a consistent renaming
changes no word, while the use of another name does. In doubt, a name is spelled out.
"""

import ast
from collections import defaultdict
from dataclasses import dataclass, field


@dataclass(eq=False)
class _Scope:
    kind: type[ast.AST]
    outer: "_Scope | None" = None
    name: str = ""
    owners: "dict[str, _Scope | None]" = field(default_factory=dict)
    """Whose variable each name is that is bound or declared here; None for a nonlocal one."""
    parameters: set[str] = field(default_factory=set)

    @property
    def module(self) -> "_Scope":
        return self.outer.module if self.outer else self

    @property
    def is_class(self) -> bool:
        return self.kind is ast.ClassDef

    def owner(self, name: str, from_within: bool = False) -> "_Scope | None":
        if self.owners.get(name) and not (from_within and self.is_class):
            return self.owners[name]
        return self.outer.owner(name, from_within=True) if self.outer else None


class SyntaxSummary:
    """The words of some modules. Names are numbered last, since any module may use them."""

    def __init__(self) -> None:
        self._words: list[str] = []
        self._names: dict[tuple[str, _Scope | None, bool], list[int]] = defaultdict(list)
        """Where each name is among the words, by its scope and whether it is an attribute."""
        self._imports: list[str] = []
        self._numbers: dict[tuple[_Scope | None, str], int] = {}
        self._defined: set[str] = set()
        """The globals and attributes that this code defines, unlike a library's `_replace`."""
        self._spelled: set[str] = set()
        """Strings and keywords, by which a name may be looked up."""
        self._shared: set[str] = set()
        """Names that are imported, or are attributes of something other than `self`."""
        self._related: set[str] = set()
        """Classes that have a base or are one, and so may share attributes."""
        self._callees: set[ast.AST] = set()
        self._keywords: dict[str, set[str]] = defaultdict(set)
        """By a function's name, the parameters that its calls name."""
        self._passed_on: set[str] = set()
        """Names that are used otherwise than in a call whose keywords can be seen."""

    def add(self, name: str, tree: ast.Module) -> list[str]:
        """Read a module, and return the names of those that it may import."""
        self._imports = []
        self._words.append(name)
        self._read(tree, _Scope(ast.Module))
        self._callees.clear()
        return self._imports

    def text(self) -> str:
        for (name, scope, is_attribute), places in self._names.items():
            if scope and not is_attribute:
                word = self._variable(name, scope)
            else:
                word = self._member(name, scope)
            for place in places:
                self._words[place] = word
        return " ".join(self._words)

    def _name(self, name: str, scope: _Scope | None, is_attribute: bool = False) -> None:
        self._names[name, scope, is_attribute].append(len(self._words))
        self._words.append(name)

    def _read(self, node: object, scope: _Scope) -> None:
        match node:
            case ast.Name(ctx=ast.Load()):
                self._use(node, node.id)
                self._name(node.id, scope)
            case ast.Name():
                self._bind(node.id, scope)
            case ast.Attribute():
                self._read_attribute(node, scope)
            case ast.Constant(value=str(text)):
                self._spelled.add(text)
                self._words.append("<prose>" if _is_prose(text) else ascii(text))
            case ast.Constant() | ast.MatchSingleton():
                self._words.append(ascii(node.value))
            case list():
                for each in node:
                    self._read(each, scope)
            case ast.Expr(value=ast.Constant()):  # a docstring
                pass
            case ast.Raise(exc=ast.Call(func=error)):
                self._words.append("raise")
                self._read(error, scope)
            case ast.AST():
                self._words.append(f"({type(node).__name__}")
                self._read_parts(node, scope)
                self._words.append(")")
            case _:
                self._words.append(str(node))

    def _read_parts(self, node: ast.AST, scope: _Scope) -> None:
        """Read each part of a node in the scope in which Python evaluates it."""
        match node:
            case ast.Call():
                self._note_call(node)
                self._read_fields(node, scope)
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.Lambda() | ast.ClassDef():
                self._read_definition(node, scope)
            case ast.ListComp() | ast.SetComp() | ast.DictComp() | ast.GeneratorExp():
                first, *others = node.generators
                self._read(first.iter, scope)
                inner = _Scope(ast.comprehension, scope)
                self._read_fields(first, inner, but="iter")
                self._read(others, inner)
                self._read_fields(node, inner, but="generators")
            case ast.NamedExpr():
                self._read(node.value, scope)
                while scope.outer and scope.kind is ast.comprehension:
                    scope = scope.outer
                self._read(node.target, scope)
            case ast.Global() | ast.Nonlocal():
                for name in node.names:
                    scope.owners[name] = scope.module if isinstance(node, ast.Global) else None
                    self._name(name, scope)
            case ast.ExceptHandler(name=str(name)) | ast.MatchAs(name=str(name)):
                self._bind(name, scope)
                self._read_fields(node, scope, but="name")
            case ast.MatchStar(name=str(name)) | ast.MatchMapping(rest=str(name)):
                self._bind(name, scope)
                self._read_fields(node, scope, but="name rest")
            case ast.MatchClass():
                self._spelled.update(node.kwd_attrs)
                self._read_fields(node, scope)
            case ast.Import() | ast.ImportFrom():
                self._read_import(node, scope)
            case _:
                self._read_fields(node, scope)

    def _read_fields(self, node: ast.AST, scope: _Scope, but: str = "") -> None:
        """Read a node's fields, but not the empty ones, since each version of Python adds some."""
        skipped = "ctx", *but.split()
        for name in node._fields:
            if name not in skipped and (value := getattr(node, name, None)):
                self._words.append(f"{name}:")
                self._read(value, scope)

    def _read_definition(
        self,
        node: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda | ast.ClassDef,
        scope: _Scope,
    ) -> None:
        inner = _Scope(type(node), scope, _name_of(node))
        if not isinstance(node, ast.Lambda):
            self._bind(node.name, scope)
        if isinstance(node, ast.ClassDef):
            bases = [_name_of(each) for base in node.bases for each in ast.walk(base)]
            self._related.update(filter(None, bases), [node.name] if bases else [])
        else:
            for kind in ("posonlyargs", "args", "vararg", "kwonlyargs", "kwarg"):
                self._words.append(f"{kind}:")
                found = getattr(node.args, kind) or []
                for each in found if isinstance(found, list) else [found]:
                    if kind in ("args", "kwonlyargs"):
                        inner.parameters.add(each.arg)
                    self._bind(each.arg, inner)
                    self._read(each.annotation, scope)
            self._read(["defaults:", node.args.defaults, "and:", node.args.kw_defaults], scope)
        self._read_fields(node, scope, but="name args body")
        self._read(["body:", node.body], inner)

    def _read_import(self, node: ast.Import | ast.ImportFrom, scope: _Scope) -> None:
        self._read_fields(node, scope, but="names")
        for each in node.names:
            if isinstance(node, ast.Import):
                self._imports.append(each.name)
            else:
                # A module is in lower case, which counts where a file system ignores case.
                inner = [f"{node.module}.{each.name}"] if each.name.islower() else []
                self._imports += [str(node.module), *inner]
            self._shared.add(each.name)
            self._use(each, each.name)
            self._name(each.name, None, is_attribute=True)
            if each.asname:
                self._words.append("as")
                self._bind(each.asname, scope)
            else:
                name = each.name.partition(".")[0]
                scope.owners.setdefault(name, scope)
                self._name(name, scope)

    def _read_attribute(self, node: ast.Attribute, scope: _Scope) -> None:
        self._use(node, node.attr)
        is_own = isinstance(node.value, ast.Name) and node.value.id == "self"
        method = scope.owner("self") if is_own else None
        owner = method.outer if method and method.outer and method.outer.is_class else None
        if not owner:
            self._shared.add(node.attr)
        elif isinstance(node.ctx, ast.Store):
            self._defined.add(node.attr)
        self._read(node.value, scope)
        self._name(node.attr, owner, is_attribute=True)

    def _note_call(self, call: ast.Call) -> None:
        keywords = {each.arg for each in call.keywords if each.arg}
        self._spelled |= keywords
        if len(keywords) == len(call.keywords) and (name := _name_of(call.func)):
            self._callees.add(call.func)
            self._keywords[name] |= keywords

    def _use(self, node: ast.AST, name: str) -> None:
        if node not in self._callees:
            self._passed_on.add(name)

    def _bind(self, name: str, scope: _Scope) -> None:
        owner = scope.owners.setdefault(name, scope)
        if owner and (owner.is_class or not owner.outer):
            self._defined.add(name)
        self._name(name, scope)

    def _variable(self, name: str, scope: _Scope) -> str:
        if not (owner := scope.owner(name)):
            return name
        if owner.is_class and name in owner.module.owners:  # until it is bound, it is the global
            return self._member(name, owner) + self._member(name, owner.module)
        if owner.is_class or not owner.outer:
            return self._member(name, owner)
        return name if self._may_be_named(name, owner) else self._number(name, owner)

    def _may_be_named(self, name: str, function: _Scope) -> bool:
        """Whether this is a parameter that some caller may give as a keyword."""
        if name not in function.parameters or not function.outer:
            return False
        called = function.name
        is_local = function.outer.outer and not function.outer.is_class
        if (is_local or _is_private(called)) and called not in self._passed_on:
            return called not in self._keywords or name in self._keywords[called]
        return True

    def _member(self, name: str, owner: _Scope | None) -> str:
        """A global or an attribute. If others can reach it, all of that name are taken for one."""
        if not _is_private(name) or name not in self._defined or name in self._spelled:
            return name
        is_shared = name in self._shared or (owner and owner.name in self._related)
        return self._number(name, None if is_shared else owner)

    def _number(self, name: str, owner: _Scope | None) -> str:
        return f"#{self._numbers.setdefault((owner, name), len(self._numbers))}"


def _name_of(node: ast.AST) -> str:
    return str(getattr(node, "id", "") or getattr(node, "attr", "") or getattr(node, "name", ""))


def _is_private(name: str) -> bool:
    """Not `__init__` or `_missing_`, which Python and libraries look for."""
    return name.startswith("_") and not name.startswith("__") and not name.endswith("_")


def _is_prose(text: str) -> bool:
    """Whether a string is a message: several words or a sentence, and no regular expression."""
    return len(text.split()) + text.endswith(".") > 2 and "\\" not in text
