package wire

// Replies are written here and not by encoding/xml, which has no form for maps, and costs more than the store does.

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/xml"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
)

const (
	prologue  = `<?xml version="1.0"?>`
	namespace = ` xmlns="http://queue.amazonaws.com/doc/2012-11-05/"`
)

func (queryProtocol) contentType() string { return "text/xml" }

func (queryProtocol) encodeResult(out *bytes.Buffer, action, requestID string, result any) error {
	w := xmlWriter{out}
	w.markup(prologue, "<", action, "Response", namespace, ">")
	if _, empty := result.(Empty); !empty {
		w.element(action+"Result", reflect.ValueOf(result))
	}
	w.markup("<ResponseMetadata><RequestId>", requestID, "</RequestId></ResponseMetadata></", action, "Response>")
	return nil
}

func (queryProtocol) encodeError(out *bytes.Buffer, _ http.Header, requestID string, e *Error) error {
	w := xmlWriter{out}
	w.markup(prologue, "<ErrorResponse", namespace, "><Error><Type>", e.party(), "</Type><Code>", e.Code, "</Code><Message>")
	w.text(e.Message)
	w.markup("</Message><Detail/></Error><RequestId>", requestID, "</RequestId></ErrorResponse>")
	return nil
}

type xmlWriter struct{ *bytes.Buffer }

func (w xmlWriter) markup(parts ...string) {
	for _, part := range parts {
		w.WriteString(part)
	}
}

func (w xmlWriter) text(text string) {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '<' || c == '>' || c == '&' {
			_ = xml.EscapeText(w, []byte(text)) // a Buffer does not fail
			return
		}
	}
	w.WriteString(text)
}

// element writes a value as one element, or a list or a map as one for each member.
func (w xmlWriter) element(name string, v reflect.Value) {
	switch value := v.Type(); {
	case value == reflect.TypeFor[Attributes]():
		writeMap(w, name, "Name", v.Interface().(Attributes))
	case value == reflect.TypeFor[Tags]():
		writeMap(w, name, "Key", v.Interface().(Tags))
	case value == reflect.TypeFor[Values]():
		writeMap(w, name, "Name", v.Interface().(Values))
	case value.Kind() == reflect.Slice && value != reflect.TypeFor[Binary]():
		for i := range v.Len() {
			w.element(name, v.Index(i))
		}
	default:
		w.markup("<", name, ">")
		w.content(v)
		w.markup("</", name, ">")
	}
}

func writeMap[V string | Value](w xmlWriter, name, keyName string, m map[string]V) {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		w.markup("<", name, "><", keyName, ">")
		w.text(key)
		w.markup("</", keyName, ">")
		w.element("Value", reflect.ValueOf(m[key]))
		w.markup("</", name, ">")
	}
}

func (w xmlWriter) content(v reflect.Value) {
	switch v.Kind() {
	case reflect.String:
		w.text(v.String())
	case reflect.Bool:
		w.WriteString(strconv.FormatBool(v.Bool()))
	case reflect.Slice:
		w.WriteString(base64.StdEncoding.EncodeToString(v.Bytes()))
	case reflect.Struct:
		for _, f := range fieldsOf(v.Type()) {
			if member := v.FieldByIndex(f.index); !f.optional || !member.IsZero() {
				w.element(f.queryName, member)
			}
		}
	default:
		w.WriteString(strconv.FormatInt(v.Int(), 10))
	}
}

// field is a field of a shape, or of a part that it embeds.
type field struct {
	index           []int
	name, queryName string
	optional        bool
}

var knownFields sync.Map // []field by reflect.Type

func fieldsOf(shape reflect.Type) (fields []field) {
	if known, ok := knownFields.Load(shape); ok {
		return known.([]field)
	}
	for _, f := range reflect.VisibleFields(shape) {
		if !f.Anonymous {
			fields = append(fields, field{f.Index, f.Name, cmp.Or(f.Tag.Get("query"), f.Name), strings.HasSuffix(f.Tag.Get("json"), ",omitempty")})
		}
	}
	knownFields.Store(shape, fields)
	return fields
}
