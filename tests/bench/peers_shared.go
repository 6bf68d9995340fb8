package main

import (
	"context"
	"database/sql"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	_ "github.com/mattn/go-sqlite3"
	"github.com/redis/go-redis/v9"
)

func newSQLite(s setup) *sql.DB {
	mode := "NORMAL" // in WAL mode this survives a kill
	if s.synced {
		mode = "FULL"
	}
	db := must(sql.Open("sqlite3", filepath.Join(s.dir, "sqlite")+"?_journal=WAL&_timeout=60000&_sync="+mode))
	db.SetMaxOpenConns(1)
	return db
}

type sqliteFile struct{ db *sql.DB }

func (f sqliteFile) settle() { must(f.db.Exec("pragma wal_checkpoint(truncate)")) }
func (f sqliteFile) close()  { check(f.db.Close()) }

type sqliteFIFO struct {
	sqliteFile
	insert, remove *sql.Stmt
}

func openSQLite(s setup) fifo {
	db := newSQLite(s)
	must(db.Exec("create table if not exists bench (id integer primary key, value blob)"))
	return sqliteFIFO{
		sqliteFile{db}, must(db.Prepare("insert into bench (value) values (?)")),
		must(db.Prepare("delete from bench where id = (select min(id) from bench) returning value")),
	}
}

func (q sqliteFIFO) push(value []byte) { must(q.insert.Exec(value)) }

func (q sqliteFIFO) pop(buffer []byte) ([]byte, bool) {
	err := q.remove.QueryRow().Scan(&buffer)
	return buffer, present(err, sql.ErrNoRows)
}

// redisFIFO is a list in a server of its own, on a unix socket, with an append-only file.
type redisFIFO struct {
	client *redis.Client
	server *exec.Cmd // nil if another process started it
}

func openRedis(s setup) fifo {
	socket := filepath.Join(s.dir, "socket")
	var q redisFIFO
	if !s.joining {
		fsync := "everysec"
		if s.synced {
			fsync = "always"
		}
		q.server = exec.Command("redis-server", "--port", "0", "--unixsocket", socket, "--dir", s.dir,
			"--save", "", "--appendonly", "yes", "--appendfsync", fsync)
		check(q.server.Start())
		for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
			if _, err := os.Stat(socket); err == nil {
				break
			}
		}
	}
	q.client = redis.NewClient(&redis.Options{Network: "unix", Addr: socket, PoolSize: max(s.writers, 2), Protocol: 2})
	return q
}

func (q redisFIFO) push(value []byte) {
	check(q.client.RPush(context.Background(), "bench", value).Err())
}

func (q redisFIFO) pop([]byte) ([]byte, bool) {
	value, err := q.client.LPop(context.Background(), "bench").Bytes()
	return value, present(err, redis.Nil)
}

func (q redisFIFO) popWait(buffer []byte) []byte {
	return append(buffer, must(q.client.BLPop(context.Background(), 0, "bench").Result())[1]...)
}

func (q redisFIFO) close() {
	check(q.client.Close())
	if q.server != nil {
		// Unlike a kill, this also ends a child that is rewriting the log, and would go on writing to the directory.
		check(q.server.Process.Signal(syscall.SIGTERM))
		check(q.server.Wait())
	}
}
