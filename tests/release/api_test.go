//go:build linux

package release

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// The API may gain lines, and never lose one.
func TestExportedAPIIsKept(t *testing.T) {
	path := filepath.Join(checkout, "api.txt")
	recorded := strings.FieldsFunc(string(must(os.ReadFile(path))), func(r rune) bool { return r == '\n' })
	present := exportedAPI(t)
	for _, line := range recorded {
		if !slices.Contains(present, line) {
			t.Errorf("removed or changed: %s", line)
		}
	}
	if *update && !t.Failed() {
		succeed(t, os.WriteFile(path, []byte(strings.Join(present, "\n")+"\n"), 0o644))
		return
	}
	for _, line := range present {
		if !slices.Contains(recorded, line) {
			t.Errorf("not in api.txt; if it is meant to stay for ever, run with -update: %s", line)
		}
	}
}

func exportedAPI(t *testing.T) (lines []string) {
	files := map[string]string{}
	for _, line := range goLines(t, "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", ".", "./queue/...", "./sqs", "./ui", "./nvtest") {
		path, file, _ := strings.Cut(line, " ")
		files[path] = file
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for path := range files {
		if !strings.HasPrefix(path, module) || strings.Contains(path, "/internal/") {
			continue
		}
		pkg := must(packages.Import(path))
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				for _, feature := range features(object) {
					lines = append(lines, pkg.Name()+"."+name+feature)
				}
			}
		}
	}
	slices.Sort(lines)
	return lines
}

// features describes all that a program can rely on of an object, a line each.
func features(object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf(" const %s = %s", describe(object.Type()), object.Val().ExactString())}
	case *types.TypeName:
		return typeFeatures(object.Type())
	default:
		return []string{" " + describe(object.Type())}
	}
}

func typeFeatures(named types.Type) (lines []string) {
	if structure, ok := named.Underlying().(*types.Struct); ok {
		if lines = append(lines, " struct"); types.Comparable(named) {
			lines = append(lines, " comparable")
		}
		for field := range structure.Fields() {
			if field.Exported() {
				lines = append(lines, "."+field.Name()+" "+describe(field.Type()))
			}
		}
	} else {
		lines = append(lines, " "+describe(named.Underlying()))
	}
	for method := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if method.Obj().Exported() {
			lines = append(lines, "."+method.Obj().Name()+" "+describe(method.Type()))
		}
	}
	return lines
}

// describe prints a type, without the names of a function's parameters.
func describe(t types.Type) string {
	if signature, ok := t.(*types.Signature); ok {
		t = types.NewSignatureType(nil, nil, nil, unnamed(signature.Params()), unnamed(signature.Results()), signature.Variadic())
	}
	return types.TypeString(t, publicName)
}

// publicName is a package's name, or pmem for those whose types pmem exports as aliases.
func publicName(pkg *types.Package) string {
	if strings.HasPrefix(pkg.Path(), module+"/pmem/internal/") {
		return "pmem"
	}
	return pkg.Name()
}

func unnamed(tuple *types.Tuple) *types.Tuple {
	var variables []*types.Var
	for variable := range tuple.Variables() {
		variables = append(variables, types.NewParam(token.NoPos, nil, "", variable.Type()))
	}
	return types.NewTuple(variables...)
}
