package when

import (
	"fmt"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

func TestRates(t *testing.T) {
	for text, want := range map[string]string{
		"20/s": "20 1s", "100/h": "100 1h", "5/10m": "5 10m", "1/d": "1 24h", "3/1h30m": "3 1h30m", "7 / min": "7 1m",
		"20": "", "0/s": "", "0.5/s": "", "-1/s": "", "1/0s": "", "1/M": "", "1/": "", "/s": "",
	} {
		got := ""
		if count, per, err := Rate(text); err == nil {
			got = fmt.Sprint(count, " ", Length(per))
		}
		if got != want {
			t.Errorf("%q is %q, want %q", text, got, want)
		}
	}
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]string{
		"0": "0s", "1h30m": "1h30m0s", "7d": "168h0m0s", "1d12h": "36h0m0s", "1.5d": "36h0m0s", "2w": "336h0m0s",
		"1 day 30 min": "24h30m0s", "+1d": "24h0m0s", "1d500ms": "24h0m0.5s", "2H": "2h0m0s",
		"30": "no unit", "1h30": "no unit", "-1s": "negative", "1M": "minutes or months", "1mo": "differ in length", "1y": "differ in length",
		"03:00": "minutes and seconds", "2031-01-31": "is a date", "": "want a length", "soon": "want a length", "1d!": "want a length",
		"107000d": "292 years", "100000d100000d": "292 years", "9999999999999999999999s": "292 years",
	} {
		d, err := Duration(text)
		if err == nil && d.String() != want || err != nil && (!strings.Contains(err.Error(), want) || strings.HasSuffix(want, "0s")) {
			t.Errorf("%q: got %v, %v; want %s", text, d, err, want)
		}
	}
}

func TestTime(t *testing.T) {
	paris, err := time.LoadLocation("Europe/Paris")
	if err != nil {
		t.Fatal(err)
	}
	// In 2031 its clocks go from 02:00 to 03:00 on 30 March, and from 03:00 to 02:00 on 26 October.
	for today, cases := range map[string]map[string]string{
		"2031-01-10 12:00": {
			"2031-01-31":                        "2031-01-30T23:00:00Z",
			"2031/7/1":                          "2031-06-30T22:00:00Z",
			"2031-01-31 09:00":                  "2031-01-31T08:00:00Z",
			"2031-01-31T09:00:05.25":            "2031-01-31T08:00:05.25Z",
			"2031-01-31T09:00:00+02:00":         "2031-01-31T07:00:00Z",
			"2031-01-31T09:00:00+0100":          "2031-01-31T08:00:00Z",
			"2031-01-31 09:00 -0330":            "2031-01-31T12:30:00Z",
			"2031-01-31 09:00Z":                 "2031-01-31T09:00:00Z",
			"2031-01-31 +09":                    "2031-01-30T15:00:00Z",
			"2031-01-31 9pm America/New_York":   "2031-02-01T02:00:00Z",
			"2031-10-26 02:30 +0200":            "2031-10-26T00:30:00Z",
			"2031-10-26 03:00":                  "2031-10-26T02:00:00Z",
			"2031-03-30 03:00":                  "2031-03-30T01:00:00Z",
			"03:00":                             "2031-01-11T02:00:00Z",
			"15:00":                             "2031-01-10T14:00:00Z",
			"11:30 UTC":                         "2031-01-10T11:30:00Z",
			"00:30 +1300":                       "2031-01-10T11:30:00Z",
			"12am":                              "2031-01-10T23:00:00Z",
			"7d":                                "2031-01-17T11:00:00Z",
			"1.5h":                              "2031-01-10T12:30:00Z",
			"now":                               "2031-01-10T11:00:00Z",
			"2031-10-26 02:30":                  "twice, since the clocks go back for daylight saving; add the offset +0200 or +0100",
			"2031-03-30 02:30":                  "does not happen",
			"2031-11-02 01:30 America/New_York": "-0400 or -0500",
			"01/02/2031":                        "either order",
			"1.2.2031 09:00":                    "either order",
			"31-01-31":                          "either order",
			"2031-02-29":                        "no day 29",
			"2031-31-01":                        "the order is",
			"25:00":                             "no clock",
			"13pm":                              "no clock",
			"09:00 CST":                         "several zones",
			"09:00 Mars/Olympus":                "unknown time zone",
			"+0100":                             "zone with no time",
			"1900":                              "bare number",
			"2031-01-31 9":                      "want a time",
			"09:00 +2500":                       "want a time",
			"tomorrow":                          "want a time",
			"":                                  "want a time",
		},
		"2031-03-29 12:00": {"02:30": "does not happen", "11:00": "2031-03-30T09:00:00Z"},
		"2031-03-30 01:00": {"02:30": "does not happen"},
		"2031-03-30 12:00": {"02:30": "2031-03-31T00:30:00Z"},
		"2031-10-26 01:00": {"02:30": "happens twice"},
		"2031-10-26 12:00": {"02:30": "2031-10-27T01:30:00Z"},
	} {
		now, err := time.ParseInLocation("2006-01-02 15:04", today, paris)
		if err != nil {
			t.Fatal(err)
		}
		for text, want := range cases {
			got, err := Time(text, now)
			if err == nil && got.UTC().Format(time.RFC3339Nano) != want || err != nil && !strings.Contains(err.Error(), want) {
				t.Errorf("%q at %s: got %v, %v; want %s", text, today, got.UTC(), err, want)
			}
		}
	}
}
