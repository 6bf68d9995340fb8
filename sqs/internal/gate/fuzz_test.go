package gate

import (
	"strings"
	"testing"

	"github.com/nvstore/nvstore/internal/fuzzing"
)

// FuzzSignature holds that a request gets in only with a signature that the key has made, and is otherwise refused in SQS's terms.
func FuzzSignature(f *testing.F) {
	inHeader, inURL := signing{"id", secret, "sqs", now, false}.sign(f), signing{"id", secret, "sqs", now, true}.sign(f)
	authorization := inHeader.Header.Get("Authorization")
	genuine := [...]string{authorization[strings.LastIndexByte(authorization, '=')+1:], inURL.URL.Query().Get("X-Amz-Signature")}
	f.Add(authorization, inHeader.Header.Get("X-Amz-Date"), "AmazonSQS.ListQueues", inHeader.URL.RawQuery, "localhost:9324")
	f.Add("", "", "", inURL.URL.RawQuery, "localhost:9324")
	f.Add("AWS4-HMAC-SHA256 Credential=id////,SignedHeaders=;;,Signature==", "", "", "%", "[::1]:1")
	keyed, anonymous := newGate(f, map[string]string{"id": secret}), newGate(f, nil)
	f.Fuzz(func(t *testing.T, authorization, date, target, query, host string) {
		for _, g := range [...]*Gate{keyed, anonymous} {
			r := local("/000000000000/a%20b")
			r.Host, r.URL.RawQuery, r.RequestURI = host, query, r.RequestURI+"?"+query
			for name, value := range map[string]string{"Authorization": authorization, "X-Amz-Date": date, "X-Amz-Target": target} {
				if value != "" {
					r.Header.Set(name, value)
				}
			}
			fuzzing.Bounded(t, len(authorization+date+target+query+host), fuzzing.Parser, func() {
				signed := strings.Contains(authorization, genuine[0]) || r.URL.Query().Get("X-Amz-Signature") == genuine[1]
				if verdict(t, g, r) == "" && g == keyed && (!signed || r.URL.Query().Get("x") != "1 2") {
					t.Errorf("admitted: %+v", r)
				}
			})
		}
	})
}
