package release

import (
	"slices"
	"strings"
	"testing"
)

// layers is the order of docs/architecture.md. The root package is "".
var layers = []string{"pmem", "allocator", "backup", "internal", "nvlist", "nvdeque", "recover", "", "queue", "cmd", "tests"}

// layerOf returns a package's place in layers, or -1.
func layerOf(path string) int {
	switch path {
	case module + "/internal/crc":
		path = module + "/pmem" // its checksum, placed where it need not be exported
	case module + "/internal/jobs":
		path = module + "/queue" // its state machine, placed where the simulator can import it
	}
	top, _, _ := strings.Cut(strings.TrimPrefix(strings.TrimPrefix(path, module), "/"), "/")
	return slices.Index(layers, top)
}

func TestPackagesImportOnlyEarlierLayers(t *testing.T) {
	checked := 0
	for _, line := range goLines(t, "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...") {
		paths := strings.Fields(line)
		importer := paths[0]
		if layerOf(importer) < 0 {
			t.Errorf("%s is in no layer", importer)
		}
		for _, imported := range paths[1:] {
			if imported == "C" || imported == "unsafe" && !strings.HasPrefix(importer, module+"/pmem") && !strings.HasSuffix(importer, "/crashtest") {
				t.Errorf("%s imports %s", importer, imported)
			}
			if !strings.HasPrefix(imported, module) {
				continue
			}
			if checked++; layerOf(imported) > layerOf(importer) {
				t.Errorf("%s imports %s, which comes after it", importer, imported)
			}
		}
	}
	if checked == 0 {
		t.Fatal("found no imports to check")
	}
}
