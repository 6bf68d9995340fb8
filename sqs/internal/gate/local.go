package gate

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// checkLocal admits programs on this machine, but not the pages that its browser shows.
func checkLocal(r *http.Request) error {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // the zero address is not loopback
	switch {
	case !peer.Addr().IsLoopback():
		return wire.AccessDenied.Errorf("Anonymous access is only for clients on loopback.")
	case !namesLoopback(r.Host): // a page's own name can be made to resolve to loopback
		return wire.AccessDenied.Errorf("Anonymous access needs a host of localhost or a loopback address.")
	case fromBrowser(r.Header):
		return wire.AccessDenied.Errorf("Anonymous access is not for web browsers.")
	}
	return nil
}

func namesLoopback(hostPort string) bool {
	host := strings.ToLower((&url.URL{Host: hostPort}).Hostname())
	address, _ := netip.ParseAddr(host)
	return address.IsLoopback() || host == "localhost" || strings.HasSuffix(host, ".localhost")
}

// fromBrowser goes by headers that a page cannot remove. An older browser sends only its name when it
// fetches an image, and to add a signature or change that name it would have to send Origin.
func fromBrowser(h http.Header) bool {
	return h["Origin"] != nil || h["Sec-Fetch-Site"] != nil || h["Referer"] != nil ||
		strings.HasPrefix(h.Get("User-Agent"), "Mozilla/") && !strings.HasPrefix(h.Get("Authorization"), algorithm)
}
