package release

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// order returns the import paths in the table of packages in docs/architecture.md, from the top.
func order() (paths []string) {
	page := string(must(os.ReadFile(filepath.Join(checkout, "docs/architecture.md"))))
	for _, row := range regexp.MustCompile(`(?m)^\| \[[^]]+\]\(\.\.([^).]*)\) \|`).FindAllStringSubmatch(page, -1) {
		paths = append(paths, module+row[1])
	}
	return paths
}

// mayBeUnsafe are the packages that turn mappings into pointers.
var mayBeUnsafe = []string{"/pmem", "/pmem/internal/system", "/pmem/internal/mapped", "/cmd/nvstore/internal/crashtest"}

func TestPackagesImportOnlyThoseBeforeThem(t *testing.T) {
	places, checked := order(), 0
	unseen := slices.Clone(places)
	for _, line := range goLines(t, "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...") {
		paths := strings.Fields(line)
		importer := paths[0]
		place := slices.Index(places, importer)
		if place < 0 {
			t.Errorf("%s needs a row in the table of docs/architecture.md, below all that it imports", importer)
			continue
		}
		unseen = slices.DeleteFunc(unseen, func(path string) bool { return path == importer })
		for _, imported := range paths[1:] {
			if imported == "C" || imported == "unsafe" && !slices.Contains(mayBeUnsafe, strings.TrimPrefix(importer, module)) {
				t.Errorf("%s imports %s", importer, imported)
			}
			if !strings.HasPrefix(imported, module) {
				continue
			}
			if checked++; slices.Index(places, imported) > place {
				t.Errorf("%s imports %s, which comes after it", importer, imported)
			}
		}
	}
	if checked == 0 || len(unseen) != 0 {
		t.Errorf("checked %d imports; these rows are of no package: %v", checked, unseen)
	}
}

func TestEveryPackageHasAComment(t *testing.T) {
	for _, line := range goLines(t, "list", "-f", "{{.ImportPath}} {{.Doc}}", "./...") {
		if len(strings.Fields(line)) == 1 {
			t.Errorf("%s has no package comment", line)
		}
	}
}
