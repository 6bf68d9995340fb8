// Writes a screenshot of every page, wide and light, and narrow and dark, to a directory: npm run screenshots DIR
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { narrow, openRig, shopPages, wide } from "./rig.js";

const rig = await openRig();
const file = (name) => join(process.argv[2], `${name}.png`);

async function shoot(page, name) {
  for (const [size, viewport, colorScheme] of [["wide", wide, "light"], ["narrow", narrow, "dark"]]) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    await page.screenshot({ path: file(`${size}-${name}`), fullPage: true });
  }
}

try {
  rig.run("scene", "fill", "shop.nv");
  await rig.start("scene", "traffic", "shop.nv");
  const page = await rig.visit("shop.nv");
  await sleep(60_000); // for the charts to fill
  await page.open("./");
  await page.screenshot({ path: file("readme"), fullPage: true });

  const worker = await rig.start("scene", "worker", "shop.nv");
  rig.stall(worker, "shop.nv");
  for (const [name, path] of Object.entries(await shopPages(page))) {
    await page.open(path);
    await shoot(page, name);
  }
  await page.getByRole("button", { name: "Check the store" }).click();
  await page.getByText("The store is sound").waitFor();
  worker.kill("SIGKILL");
  await page.locator("#history").getByText("report-worker").waitFor();
  await shoot(page, "verdict");
  await page.open("queue?name=emails&state=dead");
  await page.getByRole("button", { name: "Purge all" }).click();
  await shoot(page, "question");
  await page.getByRole("button", { name: "Yes" }).click();
  await shoot(page, "outcome");

  rig.run("nvstore", "push", "new.nv", "inbox", "x");
  rig.run("nvstore", "drop", "new.nv", "inbox");
  const empty = await rig.visit("new.nv", "--read-only");
  for (const path of ["", "containers", "recovery"]) {
    await empty.open(`./${path}`);
    await shoot(empty, `empty-${path || "overview"}`);
  }
} finally {
  await rig.close();
}
