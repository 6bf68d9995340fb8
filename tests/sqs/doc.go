// Package sqs tests `nvstore sqs` from outside: with unmodified clients, under kills and
// power cuts, and beside goaws. It is a module of its own, so that nothing else needs those
// clients. The script run installs them. Start with server_test.go.
package sqs
