package ui_test

import (
	"crypto/subtle"
	"log"
	"net/http"
	"os"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/ui"
)

func ExampleHandler() {
	st, err := nvstore.Open("jobs.nv", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer st.Close()

	dashboard, secret := ui.Handler(st, nil), []byte(os.Getenv("ADMIN_PASSWORD"))
	mux := http.NewServeMux()
	mux.HandleFunc("/admin/jobs/", func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password == "" || subtle.ConstantTimeCompare([]byte(password), secret) != 1 {
			w.Header().Set("WWW-Authenticate", `Basic realm="admin"`)
			http.Error(w, "log in first", http.StatusUnauthorized)
			return
		}
		dashboard.ServeHTTP(w, r)
	})
	log.Print(http.ListenAndServe("127.0.0.1:8080", mux))
}
