package main

import (
	"encoding/binary"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/cockroachdb/pebble/bloom"
	"github.com/cockroachdb/pebble/vfs"
	"go.etcd.io/bbolt"
)

func numberKey(buffer []byte, n uint64) []byte { return binary.BigEndian.AppendUint64(buffer, n) }

// unsyncedFS lets pebble write its log on each call without syncing it. With
// plain NoSync the log stays in the process, and a kill loses writes.
type unsyncedFS struct{ vfs.FS }

type unsyncedFile struct{ vfs.File }

func (unsyncedFile) Sync() error                { return nil }
func (unsyncedFile) SyncData() error            { return nil }
func (unsyncedFile) SyncTo(int64) (bool, error) { return false, nil }

func (fs unsyncedFS) Create(name string) (vfs.File, error) {
	file, err := fs.FS.Create(name)
	return unsyncedFile{file}, err
}

func (fs unsyncedFS) ReuseForWrite(old, name string) (vfs.File, error) {
	file, err := fs.FS.ReuseForWrite(old, name)
	return unsyncedFile{file}, err
}

type quietLogger struct{ pebble.Logger }

func (quietLogger) Infof(string, ...any) {}

func newPebble(s setup) *pebble.DB {
	cache := pebble.NewCache(1 << 30)
	defer cache.Unref()
	options := &pebble.Options{
		FS: vfs.Default, Cache: cache, MemTableSize: 64 << 20, Logger: quietLogger{pebble.DefaultLogger},
		Levels: []pebble.LevelOptions{{FilterPolicy: bloom.FilterPolicy(10)}},
	}
	if !s.synced {
		options.FS = unsyncedFS{vfs.Default}
	}
	return must(pebble.Open(s.dir, options))
}

// pebbleFIFO keeps values under rising numbers. It has one consumer.
type pebbleFIFO struct {
	db   *pebble.DB
	head uint64
	tail atomic.Uint64
}

func openPebble(s setup) fifo { return &pebbleFIFO{db: newPebble(s)} }

func (q *pebbleFIFO) close() { check(q.db.Close()) }

func (q *pebbleFIFO) settle() {
	check(q.db.Compact(numberKey(nil, 0), numberKey(nil, q.tail.Load()+1), true))
}

func (q *pebbleFIFO) push(value []byte) {
	check(q.db.Set(numberKey(nil, q.tail.Add(1)), value, pebble.Sync))
}

func (q *pebbleFIFO) pop(buffer []byte) ([]byte, bool) {
	key := numberKey(nil, q.head+1)
	buffer, found := pebbleTable{q.db}.get(buffer, key)
	if found {
		check(q.db.SingleDelete(key, pebble.Sync))
		q.head++
	}
	return buffer, found
}

type pebbleTable struct{ db *pebble.DB }

func (t pebbleTable) put(key, value []byte) { check(t.db.Set(key, value, pebble.Sync)) }
func (t pebbleTable) close()                { check(t.db.Close()) }

func (t pebbleTable) load(count int, value []byte) {
	for i := range count {
		check(t.db.Set(numberKey(nil, uint64(i)), value, pebble.NoSync))
	}
	check(t.db.Compact(numberKey(nil, 0), numberKey(nil, uint64(count)), true))
}

func (t pebbleTable) get(buffer, key []byte) ([]byte, bool) {
	value, closer, err := t.db.Get(key)
	if !present(err, pebble.ErrNotFound) {
		return buffer, false
	}
	buffer = append(buffer, value...)
	check(closer.Close())
	return buffer, true
}

var bucketName = []byte("bench")

// boltStore is both a queue and a table.
type boltStore struct {
	db     *bbolt.DB
	update func(func(*bbolt.Tx) error) error
}

func newBolt(s setup) boltStore {
	db := must(bbolt.Open(filepath.Join(s.dir, "bolt"), 0o600, &bbolt.Options{
		NoSync: !s.synced, NoGrowSync: !s.synced, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType,
	}))
	check(db.Update(func(tx *bbolt.Tx) error {
		_, err := tx.CreateBucket(bucketName)
		return err
	}))
	if s.writers > 1 {
		db.MaxBatchSize, db.MaxBatchDelay = s.writers, time.Millisecond
		return boltStore{db, db.Batch}
	}
	return boltStore{db, db.Update}
}

func openBolt(s setup) fifo { return newBolt(s) }

func (b boltStore) close() { check(b.db.Close()) }

func (b boltStore) write(change func(*bbolt.Bucket) error) {
	check(b.update(func(tx *bbolt.Tx) error { return change(tx.Bucket(bucketName)) }))
}

func (b boltStore) push(value []byte) {
	b.write(func(bucket *bbolt.Bucket) error {
		bucket.FillPercent = 1
		return bucket.Put(numberKey(nil, must(bucket.NextSequence())), value)
	})
}

func (b boltStore) pop(buffer []byte) (_ []byte, found bool) {
	b.write(func(bucket *bbolt.Bucket) error {
		cursor := bucket.Cursor()
		key, value := cursor.First()
		if found = key != nil; !found {
			return nil
		}
		buffer = append(buffer, value...)
		return cursor.Delete()
	})
	return buffer, found
}

func (b boltStore) put(key, value []byte) {
	b.write(func(bucket *bbolt.Bucket) error { return bucket.Put(key, value) })
}

func (b boltStore) load(count int, value []byte) {
	b.write(func(bucket *bbolt.Bucket) error {
		bucket.FillPercent = 1
		for i := range count {
			check(bucket.Put(numberKey(nil, uint64(i)), value))
		}
		return nil
	})
}

func (b boltStore) get(buffer, key []byte) (_ []byte, found bool) {
	check(b.db.View(func(tx *bbolt.Tx) error {
		value := tx.Bucket(bucketName).Get(key)
		buffer, found = append(buffer, value...), value != nil
		return nil
	}))
	return buffer, found
}
