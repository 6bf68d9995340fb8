package graph

// This file draws a job queue by the states of its jobs, and not by the structures that hold them.

import (
	"cmp"
	"context"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
)

// stateFills has red for the dead alone.
var stateFills = map[jobs.State]string{
	jobs.Running: "#bfdbfe", jobs.Delayed: "#fef3c7", jobs.Blocked: "#ede9fe", jobs.Dead: "#fecaca", jobs.Completed: "#d1fae5", jobs.Cancelled: "#e4e4e7",
}

// addQueue adds a part for each section that has anything in it. It has no arrows, since a section's order says as much.
func (p *Picture) addQueue(ctx context.Context, x *op.Client, entry *catalog.Entry, ends int) {
	var legend jobs.Legend
	sections := legend.Sections()
	selectors, counts := make([]selector, len(sections)), make([]int, len(sections))
	for i := range selectors {
		selectors[i] = selector{ends: ends, noun: cmp.Or(sections[i].Noun, "note")}
	}
	for index := range entry.Structures {
		ended := walk(ctx, x, &entry.Structures[index], func(f op.Figure) {
			if section, shown := legend.Explain(index, &f); shown {
				f.Next, f.Previous, f.Colour = 0, 0, ""
				if selectors[section].add(f); f.Mark == "" {
					counts[section]++
				}
			}
		})
		if p.Damage = cmp.Or(p.Damage, ended); ended != nil {
			selectors[len(sections)-1].add(op.Figure{Role: "damage hides the rest of " + legend.Part(index), Damage: ended})
		}
	}
	for i, section := range sections {
		boxes, heading := selectors[i].finish(), section.Heading
		if p.Damage = cmp.Or(p.Damage, selectors[i].damage); len(boxes) == 0 {
			continue
		}
		if section.Noun != "" {
			heading += ": " + show.Count(counts[i], section.Noun)
		}
		for j := range boxes {
			if section.Noun == "job" && boxes[j].elided == 0 {
				boxes[j].tint = stateFills[section.State]
			}
		}
		p.parts = append(p.parts, newPart(heading, boxes))
	}
	if len(p.parts) == 0 {
		p.notes = append(p.notes, "It has no jobs.")
	}
}
