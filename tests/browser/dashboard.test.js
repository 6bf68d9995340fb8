// Drives `nvstore ui` in Chromium, as a user would: npm ci && npm test
import assert from "node:assert/strict";
import { after, afterEach, before, test } from "node:test";
import axe from "axe-core";
import { narrow, openRig, shopPages, wide } from "./rig.js";

let rig, page;

before(async () => {
  rig = await openRig();
  rig.run("scene", "fill", "shop.nv");
  page = await rig.visit("shop.nv");
});
afterEach(() => assert.deepEqual(page.complaints, []));
after(() => rig?.close());

const button = (name, on = page) => on.getByRole("button", { name, exact: true });
const see = (text, within = "main") => page.locator(within).getByText(text).first().waitFor();

// audit has axe-core look at the page as it is, wide and light, and narrow and dark.
async function audit() {
  await page.evaluate(() => document.querySelector("#live.live")?.click()); // so that it holds still
  await page.evaluate(axe.source);
  for (const [viewport, colorScheme] of [[narrow, "dark"], [wide, "light"]]) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    const { violations } = await page.evaluate(() => window.axe.run({ resultTypes: ["violations"], preload: false }));
    const serious = violations.filter((v) => ["serious", "critical"].includes(v.impact));
    const where = `${page.url()}, ${colorScheme}`;
    assert.deepEqual(serious.map((v) => `${v.id}: ${v.nodes[0].html}: ${v.nodes[0].failureSummary}`), [], where);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${where} scrolls sideways`);
  }
}

test("the token becomes a cookie, and without it there is nothing", async () => {
  assert.doesNotMatch(page.url(), /token/);
  const stranger = await rig.newPage();
  assert.equal((await stranger.goto(page.url())).status(), 403);
  assert.doesNotMatch(await stranger.content(), /emails|shop/);
  await stranger.close();
});

test("a failing job is followed to its error and retried, by keyboard", async () => {
  const press = async (control) => {
    for (let tabs = 0; !(await control.evaluate((element) => element === document.activeElement)); tabs++) {
      assert.ok(tabs < 60, "Tab does not reach it");
      await page.keyboard.press("Tab");
    }
    await Promise.all([page.waitForEvent("load"), page.keyboard.press("Enter")]);
  };
  await see("emails: 3 dead jobs");
  await press(page.getByRole("link", { name: "See dead jobs" }));
  await press(page.getByRole("link", { name: "#1", exact: true }));
  await see("550 mailbox unavailable: ada@example.com");
  await see("dial tcp: i/o timeout");
  await see('"number": 1041');
  await press(button("Retry now"));
  await see("Retried 1 job.");
  await see("ready", "h1");
  assert.match(rig.run("nvstore", "peek", "shop.nv", "emails"), /ada@example.com/);
});

test("a purge asks first, and an update loses no choice", async () => {
  const length = () => Number(rig.run("nvstore", "len", "shop.nv", "emails"));
  const full = length();
  await page.open("queue?name=emails&state=delayed");
  assert.ok(await button("Purge").isDisabled());
  await page.getByLabel("Choose every job").check();
  rig.run("nvstore", "push", "shop.nv", "emails", "later", "--delay", "1m");
  await see("31", "#states");
  await see("25 chosen");
  await button("Purge").click();
  await see("Purge 25 jobs in emails?");
  await audit();
  assert.equal(length(), full + 1);
  await button("Yes, purge").click();
  await see("Purged 25 jobs.");
  assert.equal(length(), full + 1 - 25);
});

test("a chart moves, and the death of a process with no named client is noticed", async () => {
  await page.open("./");
  await page.evaluate(() => (window.sameDocument = true));
  const traffic = await rig.start("scene", "traffic", "shop.nv");
  const throughput = () => document.querySelector(".chart polyline").getAttribute("points");
  await page.waitForFunction(() => parseFloat(document.querySelector(".chart b").textContent) > 0);
  const first = await page.evaluate(throughput);
  assert.ok(first.trim().split(" ").some((point) => Number(point.split(",")[1]) < 100), `the line is flat: ${first}`);
  await page.locator(`.chart:first-child .plot-0 polyline:not([points="${first}"])`).waitFor({ state: "attached" });
  assert.ok(await page.evaluate(() => window.sameDocument));
  traffic.kill("SIGKILL");
  await see("A process died");
  await page.getByRole("link", { name: "See the verdict" }).click();
  await see(`pid ${traffic.pid} `, "#history");
});

test("a worker stalls and is killed, and its verdict is the one that was foretold", async () => {
  const worker = await rig.start("scene", "worker", "shop.nv");
  rig.stall(worker, "shop.nv");
  await page.open("recovery");
  const row = (section) => page.locator(`${section} tr`, { hasText: "report-worker" });
  await row("#clients").getByText("stalled").waitFor();
  await button("Check the store").click();
  await see("The store is sound");
  const foretold = await row("#check").locator(".pill").textContent();
  assert.match(foretold, /took effect|did not take effect/);
  worker.kill("SIGKILL");
  assert.match(await row("#history").textContent(), new RegExp(`pid ${worker.pid} .*Died in \\w+ #\\d+ on reports`, "s"));
  assert.equal(await row("#history").locator(".pill").textContent(), foretold);
  await page.open("queue?name=reports&find=march");
  await see("the worker died");
});

test("axe-core finds nothing serious, and no page is too wide for a phone", async () => {
  for (const path of Object.values(await shopPages(page))) {
    await page.open(path);
    await audit();
  }
});

test("markup and control bytes stay text in every field", async () => {
  const scene = await rig.start("scene", "markup", "markup.nv");
  const other = await rig.visit("markup.nv");
  await other.setViewportSize(narrow);
  const places = new Set();
  const inspect = async () => {
    const found = await other.evaluate(() => ({
      injected: Boolean(window.x || document.querySelector("i, #x, script:not([src])")),
      raw: /[\0-\x08\x0b-\x1f\u202e\ufffd]/.test(document.documentElement.textContent),
      tooWide: document.documentElement.scrollWidth > innerWidth,
    }));
    assert.deepEqual(found, { injected: false, raw: false, tooWide: false }, other.url());
    for (const heading of await other.locator(".card", { hasText: "<i id=x>" }).locator("h2").allTextContents()) places.add(heading.split(" ")[0]);
  };
  // Every link is followed, so each name must also survive being in an address.
  const links = new Set([other.url()]);
  for (const link of links) {
    assert.equal((await other.goto(link)).status(), 200, link);
    await inspect();
    for (const href of await other.locator("a:not(.skip, [href^='./body'], .picture)").evaluateAll((all) => all.map((a) => a.href))) links.add(href);
  }
  await other.open("recovery");
  scene.kill("SIGKILL");
  await other.locator("#history tbody").waitFor();
  await inspect();
  for (const place of ["Queues", "Groups", "Schedules", "Body", "Result", "Errors", "Progress", "Details", "Headers", "Depends", "Values", "Clients", "History"]) {
    assert.ok(places.has(place), `the markup was not shown under ${place}`);
  }

  // So must it survive a form.
  await other.open("./");
  await other.locator("#rows th a").click();
  await other.getByRole("searchbox").fill(await other.locator("h1 bdi").textContent()); // the group has the queue's name
  await button("Search", other).click();
  await other.getByLabel("Choose job 2").check();
  await button("Purge", other).click();
  await other.getByText("Purge 1 job in").waitFor();
  await inspect();
  await button("Yes, purge", other).click();
  await other.getByText("Purged 1 job.").waitFor();
  assert.deepEqual(other.complaints, []);
  await other.close();
});

test("a read-only dashboard has no action, and says when its server has gone", async () => {
  const other = await rig.visit("shop.nv", "--read-only");
  for (const path of ["queue?name=emails&state=dead", "schedules?name=emails", "settings?name=emails", "recovery"]) {
    await other.open(path);
    assert.equal(await other.locator("main button:not([role=search] *), main [type=checkbox]").count(), 0, path);
  }
  other.server.kill("SIGTERM");
  await button("Offline", other).waitFor();
});
