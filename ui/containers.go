package ui

// This file is the list of containers, the values of one, and its picture.

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/graph"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/sample"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/pmem"
)

type containersView struct {
	Rows   []sample.Container
	Count  int
	Filter string
	Pager  pager
}

func (d *dashboard) containers(_ http.ResponseWriter, r *http.Request) (*page, error) {
	s, err := d.watcher.survey()
	if err != nil {
		return nil, err
	}
	v := containersView{Count: len(s.Containers), Filter: param(r, "filter")}
	v.Rows, v.Pager = pageOf(r, matching(s.Containers, v.Filter, func(c *sample.Container) string { return c.Name }), "containers", "filter", v.Filter)
	return &page{template: "containers", Title: "Containers", Section: "containers", Live: true, View: v}, nil
}

// columns says how a kind's elements are shown. A heading is "" if the kind has no such column.
type columns struct{ Key, Value, Order string }

var columnsOf = map[op.KindCode]columns{
	op.PriorityCode: {"Priority", "Value", "in order of priority"},
	op.StackCode:    {"", "Value", "from the top"},
	op.MapCode:      {"Key", "Value", "in no order"},
	op.SetCode:      {"Member", "", "in order"},
	op.SortedCode:   {"Key", "Value", "in order of key"},
	op.MultisetCode: {"Member", "Count", "in order"},
	op.CellsCode:    {"Cell", "Value", "in order"},
}

type containerView struct {
	Name, Kind string
	Length     int
	Exact      bool
	Capacity   int
	Columns    columns
	// Searchable says that a key picks out an element.
	Searchable bool
	Find       string
	Rows       []elementRow
	Pager      pager
	Picture    pictureView
}

type elementRow struct {
	Number       int
	Key, Preview string
	// Value is set if the preview is not the whole of it.
	Value  *content
	Damage error
}

func (d *dashboard) container(w http.ResponseWriter, r *http.Request) (*page, error) {
	entry, err := d.store.Find(param(r, "name"))
	if err != nil {
		return nil, err
	}
	if entry.Kind == jobs.Kind {
		redirect(w, link("queue", "name", entry.Name))
		return nil, nil
	}
	c := &entry.Structures[0]
	v := &containerView{
		Name: entry.Name, Kind: entry.Kind, Capacity: entry.Parts[0].Capacity, Picture: d.pictureOf(r),
		Columns: cmp.Or(columnsOf[c.Kind.Code()], columns{Value: "Value", Order: "from the front"}),
	}
	v.Picture.Coloured = slices.Contains([]op.KindCode{op.DequeCode, op.ListCode, op.PriorityCode}, c.Kind.Code())
	table, searchable := c.Kind.(op.Table)
	if v.Searchable = searchable; searchable {
		v.Find = param(r, "find")
	}
	err = d.store.Run(nil, func(x *op.Client) (err error) {
		const lengthBudget = 1000
		// Damage that hides the length need not hide the first values.
		if v.Length, v.Exact, err = x.LenWithin(c, lengthBudget); err != nil {
			v.Exact = false
		}
		if v.Find != "" {
			return v.lookUp(x, table, c)
		}
		return v.list(x, c, offsetIn(r))
	})
	return &page{template: "container", Title: show.Text(v.Name), Section: "containers", Live: true, View: v}, err
}

func (v *containerView) lookUp(x *op.Client, table op.Table, c *op.Container) error {
	value, err := table.Get(x, c, []byte(v.Find), nil)
	switch {
	case err == nil:
		v.Rows = []elementRow{{Number: 1, Key: show.Text(v.Find)}}
		v.Rows[0].setValue(value, shownText)
	case errors.Is(err, nvstore.ErrCorrupt) || errors.Is(err, nvstore.ErrDropped):
		return err
	}
	return nil // the key is absent, or is none that this kind could have
}

func (v *containerView) list(x *op.Client, c *op.Container, offset int) error {
	number, more := 0, false
	err := x.Do(func() error {
		if err := x.Enter(c); err != nil {
			return err
		}
		c.Kind.Scan(x, c, func(e *op.Element) bool {
			if number, more = number+1, len(v.Rows) == pageSize; number > offset && !more {
				v.Rows = append(v.Rows, rowOfElement(c.Kind, e, number))
			}
			return !more
		})
		return nil
	})
	if v.Pager = pagerAt(offset, more, "container", "name", v.Name); errors.Is(err, nvstore.ErrCorrupt) {
		v.Rows, err = append(v.Rows, elementRow{Number: number + 1, Damage: err}), nil
	}
	return err
}

func rowOfElement(kind op.Kind, e *op.Element, number int) elementRow {
	const shownKey, shownValue = 256, 2 << 10
	row := elementRow{Number: number}
	if row.Damage = e.VerifyKey(); row.Damage != nil {
		return row
	}
	row.Key = show.Brief(e.Key, shownKey)
	if priority, ok := nvdeque.PriorityOf(e.Key); ok && kind.Code() == op.PriorityCode {
		row.Key = strconv.FormatInt(priority, 10)
	}
	if row.Preview = tooLargeToList(e); row.Preview == "" {
		var value []byte
		if value, row.Damage = e.AppendTo(nil); row.Damage == nil {
			row.setValue(value, shownValue)
		}
	}
	return row
}

func (row *elementRow) setValue(value []byte, limit int) {
	if row.Preview = preview(value); row.Preview != string(value) {
		row.Value = new(contentOf(cutText(value, limit)))
		row.Value.Size = int64(len(value))
	}
}

// drawnUnasked is the largest heap whose pictures are drawn without a click. Each takes a copy of it.
const drawnUnasked = 64 << 20

// pictureView has either the Image, or a link that asks for it.
type pictureView struct {
	Name, Image, Ask string
	HeapSize         int64
	Coloured         bool
}

func (d *dashboard) pictureOf(r *http.Request) pictureView {
	v := pictureView{Name: param(r, "name"), HeapSize: int64(d.store.Heap().Stats().Backed)}
	if v.HeapSize <= drawnUnasked || param(r, "draw") != "" {
		v.Image = link("picture.svg", "name", v.Name)
	} else {
		v.Ask = link(lastElement(r.URL.Path), "name", v.Name, "draw", "yes")
	}
	return v
}

// picture is a queue's page for its picture.
func (d *dashboard) picture(_ http.ResponseWriter, r *http.Request) (*page, error) {
	type view struct {
		queueHead
		Picture pictureView
	}
	picture := d.pictureOf(r)
	return d.queuePage(r, "picture", func(_ *op.Client, _ *jobs.Queue, head queueHead) (any, error) { return view{head, picture}, nil })
}

func (d *dashboard) draw(w http.ResponseWriter, r *http.Request) (*page, error) {
	const ends = 4
	entry, err := d.store.Find(param(r, "name"))
	if err != nil {
		return nil, err
	}
	select {
	case d.drawing <- struct{}{}:
		defer func() { <-d.drawing }()
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
	var picture *graph.Picture
	err = withCopy(r.Context(), d.store, func(private *pmem.Heap) (err error) {
		picture, err = graph.Take(r.Context(), private, entry.Name, ends)
		return err
	})
	if err == nil {
		w.Header().Set("Content-Type", "image/svg+xml")
		_, _ = io.WriteString(w, picture.SVG()) // the browser has left
	}
	return nil, err
}

// withCopy lends a function a private copy of one instant of the store, in which no client has been recovered.
func withCopy(ctx context.Context, store *session.Store, use func(*pmem.Heap) error) error {
	return store.Hold(func() error {
		private, err := store.Heap().Cut(pmem.WithPatience(ctx, store.Config().Timeout))
		if err != nil {
			return err
		}
		return errors.Join(use(private), private.Close(context.WithoutCancel(ctx)))
	})
}
