package jetstream

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"

	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/queue"
)

// vault is a server that wants a client certificate and a credentials file, and those files.
type vault struct {
	*bed
	certificate, key, creds string
}

func newVault(t *testing.T) vault {
	write := func(content []byte) string {
		path := filepath.Join(t.TempDir(), "file")
		ok(os.WriteFile(path, content, 0o600))
		return path
	}
	public, private, err := ed25519.GenerateKey(nil)
	ok(err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der := must(x509.CreateCertificate(rand.Reader, template, template, public, private))
	v := vault{
		certificate: write(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})),
		key:         write(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})),
	}
	secure := &tls.Config{
		Certificates: []tls.Certificate{must(tls.LoadX509KeyPair(v.certificate, v.key))},
		ClientAuth:   tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool(),
	}
	secure.ClientCAs.AddCert(must(x509.ParseCertificate(der)))

	operator, account, user := must(nkeys.CreateOperator()), must(nkeys.CreateAccount()), must(nkeys.CreateUser())
	system := jwt.NewAccountClaims(must(must(nkeys.CreateAccount()).PublicKey()))
	tenant := jwt.NewAccountClaims(must(account.PublicKey()))
	tenant.Limits.DiskStorage = jwt.NoLimit
	accounts := new(server.MemAccResolver)
	for _, claims := range []*jwt.AccountClaims{system, tenant} {
		ok(accounts.Store(claims.Subject, must(claims.Encode(operator))))
	}
	v.creds = write(must(jwt.FormatUserConfig(must(jwt.NewUserClaims(must(user.PublicKey())).Encode(account)), must(user.Seed()))))
	v.bed = newBed(t, &server.Options{
		TLSConfig: secure, TLSTimeout: hung.Seconds(), AccountResolver: accounts, SystemAccount: system.Subject,
		TrustedOperators: []*jwt.OperatorClaims{jwt.NewOperatorClaims(must(operator.PublicKey()))},
	}, natsjs.StreamConfig{}, nats.RootCAs(v.certificate), nats.ClientCert(v.certificate, v.key), nats.UserCredentials(v.creds))
	return v
}

func TestCredentialsFileOverTLS(t *testing.T) {
	t.Parallel()
	v, from, to := newVault(t), newSite(t, nil), newSite(t, nil)
	from.fill(10)
	for missing, want := range []string{"certificate", "tls", "Authorization Violation"} {
		lacking := v.send
		lacking.Server.Options = lacking.Server.Options[:missing]
		if err := from.send(lacking); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with %d credentials of 3: got %v, want %q", missing, err, want)
		}
	}
	ok(from.send(v.send))
	ok(to.receive(v.receive))
	audit(t, 10, to)
}

// The command's own tests have no server, which is slow to link.
func TestCommand(t *testing.T) {
	if !*soak {
		t.Skip("it builds the command; use -soak")
	}
	program := must(testbed.BuildCommand(t.TempDir()))
	run := func(status int, want, variable string, arguments ...string) {
		t.Helper()
		command := exec.CommandContext(bounded(t), program, append([]string{"relay", "--drain"}, arguments...)...)
		command.Env = []string{variable}
		output, _ := command.CombinedOutput()
		if command.ProcessState.ExitCode() != status || !strings.Contains(string(output), want) || strings.Contains(string(output), "hunter2") {
			t.Fatalf("%q: %v: %s", arguments, command.ProcessState, output)
		}
		t.Logf("%s", output)
	}
	v, from, to := newVault(t), newSite(t, nil), filepath.Join(t.TempDir(), "new")
	from.fill(10)
	secure := []string{"--tlsca", v.certificate, "--tlscert", v.certificate, "--tlskey", v.key}
	run(0, "", "NATS_CREDS="+v.creds, append(secure, from.dir, queueName, "--to", v.ClientURL(), "--subject", subject)...)
	run(0, "", "", append(secure, to, queueName, "--from", v.ClientURL(), "--stream", streamName, "--creds", v.creds)...)
	audit(t, 10, openSite(t, to, nil, nil))

	b := newBed(t, &server.Options{Authorization: "hunter2"}, natsjs.StreamConfig{MaxMsgSize: 100}, nats.Token("hunter2"))
	must(from.Enqueue(t.Context(), make([]byte, 200)))
	sending := []string{from.dir, queueName, "--to", b.ClientURL(), "--subject"}
	run(1, "check the credentials", "NATS_TOKEN=hunter22", append(sending, subject)...)
	run(1, "create the stream", "NATS_TOKEN=hunter2", append(sending, "other")...)
	run(0, "dead letters", "NATS_TOKEN=hunter2", append(sending, subject)...)
	equal(t, "dead letters", len(from.list(queue.Dead)), 1)
}
