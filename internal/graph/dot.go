package graph

import (
	"fmt"
	"strings"
)

// Graphviz reads both backslash escapes and HTML entities in a quoted label.
var dotEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, `&`, `&amp;`)

func dotLabel(lines ...string) string {
	var escaped []string
	for _, line := range lines {
		if line != "" {
			escaped = append(escaped, dotEscaper.Replace(line))
		}
	}
	return `"` + strings.Join(escaped, `\n`) + `"`
}

// DOT describes the picture for Graphviz.
func (p *Picture) DOT() string {
	var out strings.Builder
	fmt.Fprintf(&out, "digraph container {\n\tlabel=%s\n\tlabelloc=t\n\tnode [shape=box, fontname=monospace]\n", dotLabel(append([]string{p.title}, p.notes...)...))
	for n, part := range p.parts {
		fmt.Fprintf(&out, "\tsubgraph cluster_%d {\n\t\tlabel=%s\n", n, dotLabel(part.heading))
		for i, b := range part.boxes {
			style, outline := "filled", ""
			if b.Detached || b.elided > 0 {
				style += ",dashed"
			}
			if b.alarming() {
				outline = fmt.Sprintf(", color=%q, penwidth=2.5", alarm)
			}
			label := dotLabel(append([]string{b.label, b.Colour}, b.remarks...)...)
			fmt.Fprintf(&out, "\t\tn%d_%d [label=%s, style=%q, fillcolor=%q%s]\n", n, i, label, style, b.fill(), outline)
			if i > 0 && b.Previous == 0 && part.find(part.boxes[i-1].Next) != i {
				fmt.Fprintf(&out, "\t\tn%d_%d -> n%d_%d [style=invis]\n", n, i-1, n, i) // keeps an array in order
			}
		}
		for _, a := range part.arrows() {
			fmt.Fprintf(&out, "\t\tn%d_%d -> n%d_%d [constraint=%t]\n", n, a.from, n, a.to, a.to > a.from)
		}
		out.WriteString("\t}\n")
	}
	return out.String() + "}\n"
}
