package graph

import (
	"fmt"
	"html"
	"strings"
)

// The layout, in pixels. Boxes stand in one column, with their remarks to the right.
const (
	letterWidth = 8 // of 13-pixel monospace, rounded up
	lineHeight  = 20
	boxHeight   = 28
	rowHeight   = 50
	margin      = 20
	lane        = 44 // at each side of the column, for arrows that pass a box
	boxLeft     = margin + lane

	ink, faint, alarm = "#18181b", "#52525b", "#b91c1c"
)

// textWidth allows two columns for the scripts that may take two.
func textWidth(text string) (width int) {
	for _, r := range text {
		if width += letterWidth; r >= 0x2e80 {
			width += letterWidth
		}
	}
	return width
}

// canvas is the body of an SVG, and the room that it has taken.
type canvas struct {
	strings.Builder
	width, y, boxWidth int
}

func (c *canvas) text(x, y int, style, text string) {
	fmt.Fprintf(c, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, style, html.EscapeString(text))
	c.width = max(c.width, x+textWidth(text)+margin)
}

func (c *canvas) line(style, text string) {
	c.y += lineHeight
	c.text(margin, c.y, style, text)
}

func filled(colour string) string { return `fill="` + colour + `"` }

// SVG draws the picture.
func (p *Picture) SVG() string {
	const bold, padding = `font-weight="bold"`, 10
	c := canvas{y: margin / 2}
	for _, part := range p.parts {
		for _, b := range part.boxes {
			c.boxWidth = max(c.boxWidth, 20*letterWidth, textWidth(b.label+"  "+b.Colour)+2*padding)
		}
	}
	c.width = boxLeft + c.boxWidth + lane + margin
	c.line(bold, p.title)
	for _, part := range p.parts {
		if part.heading != "" {
			c.line(bold+" "+filled(faint), part.heading)
		}
		c.y += padding + 4
		pitch, arrows := rowHeight, part.arrows()
		if part.heading != "" {
			pitch = boxHeight + 6 // a queue has no arrows to leave room for
		}
		for _, a := range arrows {
			c.arrow(a)
		}
		for i := range part.boxes {
			c.box(&part.boxes[i], padding)
			c.y += pitch
		}
		if len(part.boxes) > 0 {
			c.y += boxHeight - pitch + padding
		}
	}
	for _, note := range p.notes {
		c.line(filled(ink), note)
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="monospace" font-size="13">
<title>%[3]s</title>
<defs><marker id="tip" markerWidth="8" markerHeight="8" refX="7" refY="4" orient="auto" markerUnits="userSpaceOnUse"><path d="M0 0L8 4L0 8z" fill="%[4]s"/></marker></defs>
<rect width="%[1]d" height="%[2]d" fill="#ffffff"/>
%[5]s</svg>
`, c.width, c.y+margin, html.EscapeString(p.title), ink, c.String())
}

func (c *canvas) box(b *box, padding int) {
	outline, baseline := `stroke="`+faint+`"`, c.y+boxHeight/2+4
	if b.alarming() {
		outline = `stroke="` + alarm + `" stroke-width="2.5"`
	}
	if b.Detached || b.elided > 0 {
		outline += ` stroke-dasharray="5 4"`
	}
	fmt.Fprintf(c, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" rx=\"5\" %s %s/>\n", boxLeft, c.y, c.boxWidth, boxHeight, filled(b.fill()), outline)
	c.text(boxLeft+padding, baseline, filled(ink), b.label)
	if b.Colour != "" {
		c.text(boxLeft+c.boxWidth-padding-textWidth(b.Colour), baseline, filled(faint), b.Colour)
	}
	if len(b.remarks) > 0 {
		c.text(boxLeft+c.boxWidth+lane, baseline, filled(alarm), strings.Join(b.remarks, "; "))
	}
}

// arrow draws a link of the part whose first box is at y. Next links keep to the right, and the others to the left.
func (c *canvas) arrow(a arrow) {
	from, to := c.y+a.from*rowHeight, c.y+a.to*rowHeight
	side, edge := 1, boxLeft+c.boxWidth
	if a.backward {
		side, edge = -1, boxLeft
	}
	var path string
	switch x := boxLeft + c.boxWidth/2 + side*lane/2; a.to - a.from {
	case 1:
		path = fmt.Sprintf("M%d %dV%d", x, from+boxHeight, to-1)
	case -1:
		path = fmt.Sprintf("M%d %dV%d", x, from, to+boxHeight+1)
	default:
		from, to, x = from+boxHeight/2+4, to+boxHeight/2-4, edge+side*lane
		path = fmt.Sprintf("M%d %dC%d %d %d %d %d %d", edge, from, x, from, x, to, edge+2*side, to)
	}
	fmt.Fprintf(c, "<path d=\"%s\" fill=\"none\" stroke=\"%s\" marker-end=\"url(#tip)\"/>\n", path, ink)
}
