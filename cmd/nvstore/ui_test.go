package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
)

func TestOnlyTheTokenOpensTheDashboard(t *testing.T) {
	private := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "private") })
	d := newDoor(private, "127.0.0.1", netip.MustParseAddrPort("127.0.0.1:81"))
	visit := func(address string, cookies ...*http.Cookie) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, address, nil)
		for _, cookie := range cookies {
			r.AddCookie(cookie)
		}
		d.ServeHTTP(w, r)
		return w
	}
	first := visit(d.address)
	cookies := first.Result().Cookies()
	if len(cookies) != 1 || !cookies[0].HttpOnly || first.Header().Get("Location") != "/" {
		t.Fatalf("the printed address gave %v", first.Header())
	}
	for address, want := range map[string]bool{
		"http://127.0.0.1:81/": true, "http://LocalHost:8000/queue": true, "http://[::1]:81/": true,
		"http://other.example:81/": false, "http://localhost.example:81/": false, "http://192.0.2.1:81/": false,
	} {
		if w := visit(address, cookies[0]); strings.Contains(w.Body.String(), "private") != want {
			t.Errorf("%s with the cookie: %d %s", address, w.Code, w.Body)
		}
	}
	for _, w := range []*httptest.ResponseRecorder{
		visit("http://127.0.0.1:81/"), visit("http://127.0.0.1:81/dashboard.css?token="), visit(d.address + "x"),
		visit("http://127.0.0.1:81/", &http.Cookie{Name: d.cookie}), visit("http://other.example:81/?token=" + d.token),
		visit(newDoor(private, "", netip.MustParseAddrPort("127.0.0.1:81")).address),
	} {
		if w.Code != http.StatusForbidden || len(w.Result().Cookies()) != 0 || strings.Contains(w.Body.String(), "private") {
			t.Errorf("without the token: %d %v %s", w.Code, w.Header(), w.Body)
		}
	}
}
