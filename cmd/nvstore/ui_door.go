package main

import (
	"crypto/rand"
	"crypto/subtle"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
)

// door lets through to a dashboard only those who have its token, since a store is private
// to its owner and a port on loopback is open to every user, and to every page in their browsers.
type door struct {
	dashboard     http.Handler
	token, cookie string
	// address is the one to open.
	address string
	// local says that only this machine can connect, and names has the host names that it is known by.
	local bool
	names []string
}

func newDoor(dashboard http.Handler, host string, listening netip.AddrPort) *door {
	ip := listening.Addr().Unmap()
	d := &door{
		dashboard: dashboard, token: rand.Text(), local: ip.IsLoopback(), names: []string{"localhost", strings.ToLower(host)},
		cookie: fmt.Sprint("nvstore-", listening.Port()), // a browser does not keep ports' cookies apart
	}
	if name, err := os.Hostname(); err == nil && !d.local {
		d.names = append(d.names, strings.ToLower(name))
	}
	if ip.IsUnspecified() {
		ip = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	d.address = fmt.Sprintf("http://%v/?token=%s", netip.AddrPortFrom(ip, listening.Port()), d.token)
	return d
}

func (d *door) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
	w.Header().Set("Cache-Control", "no-store")
	query := r.URL.Query()
	switch cookie, err := r.Cookie(d.cookie); {
	case !d.isOwn(r.Host):
		http.Error(w, "This dashboard does not answer to that host name. Open the address that nvstore ui printed.", http.StatusForbidden)
	case r.Method == http.MethodGet && d.isToken(query.Get("token")):
		http.SetCookie(w, &http.Cookie{Name: d.cookie, Value: d.token, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})
		query.Del("token") // so that it is not on the screen, or in a link that is passed on
		page := url.URL{Path: "/" + r.URL.Path[strings.LastIndex(r.URL.Path, "/")+1:], RawQuery: query.Encode()}
		http.Redirect(w, r, page.String(), http.StatusSeeOther)
	case err != nil || !d.isToken(cookie.Value):
		http.Error(w, "Open the address that nvstore ui printed, with its token. Each start has a new one.", http.StatusForbidden)
	default:
		d.dashboard.ServeHTTP(w, r)
	}
}

func (d *door) isToken(text string) bool {
	return subtle.ConstantTimeCompare([]byte(text), []byte(d.token)) == 1
}

// isOwn is false for a name that another site has pointed at this machine. Any port will do, as through a tunnel.
func (d *door) isOwn(hostPort string) bool {
	host := strings.ToLower((&url.URL{Host: hostPort}).Hostname())
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.IsLoopback() || !d.local
	}
	return host != "" && slices.Contains(d.names, host)
}
