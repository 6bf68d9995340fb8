// Builds the command and the scene, runs them on stores in a temporary directory, and opens Chromium.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

export async function openRig() {
  const dir = mkdtempSync(join(tmpdir(), "nvstore-browser-"));
  const children = [];
  execFileSync("go", ["build", "-ldflags=-s -w", "-o", dir, "./cmd/nvstore", "./tests/browser/scene"], { cwd: fileURLToPath(new URL("../..", import.meta.url)), stdio: "inherit" });
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-quic"],
  });

  const rig = {
    // run waits for a program to end, and returns its output.
    run: (program, ...args) => execFileSync(join(dir, program), args, { cwd: dir, encoding: "utf8" }),

    // start waits for a program's first line.
    async start(program, ...args) {
      const child = spawn(join(dir, program), args, { cwd: dir, stdio: ["ignore", "pipe", "inherit"] });
      children.push(child);
      for await (child.line of createInterface(child.stdout)) return child;
      throw new Error(`${program} ${args.join(" ")} ended without a word`);
    },

    // visit serves a store, and opens the address that is printed. Whatever the browser objects to is in page.complaints.
    async visit(store, ...flags) {
      const server = await rig.start("nvstore", "ui", store, ...flags);
      const page = await rig.newPage();
      const origin = new URL(server.line).origin;
      Object.assign(page, { server, complaints: [], open: (path) => page.goto(new URL(path, origin).href) });
      page.on("pageerror", (error) => page.complaints.push(error.message));
      page.on("console", (message) => /Content.Security.Policy/i.test(message.text()) && page.complaints.push(message.text()));
      page.on("request", (request) => request.url().startsWith(origin) || page.complaints.push(`a request for ${request.url()}`));
      await page.goto(server.line);
      return page;
    },

    async newPage() {
      const page = await browser.newPage({ viewport: wide });
      page.setDefaultTimeout(60_000);
      return page;
    },

    // stall stops a process that is nearly always in an operation, at an instant when it is.
    stall(child, store) {
      for (let tries = 0; tries < 100; tries++) {
        child.kill("SIGSTOP");
        if (JSON.parse(rig.run("nvstore", "inspect", store, "--json")).clients.some((c) => c.client === "report-worker" && c.pending)) return;
        child.kill("SIGCONT");
        execFileSync("sleep", ["0.05"]);
      }
      throw new Error("the worker was never seen in an operation");
    },

    async close() {
      await browser.close();
      await Promise.all(children.filter((child) => child.kill("SIGKILL")).map((child) => once(child, "exit")));
      rmSync(dir, { recursive: true });
    },
  };
  return rig;
}

export const wide = { width: 1280, height: 800 };
export const narrow = { width: 375, height: 700 };

// shopPages returns the path of each kind of page of a store that the scene has filled.
export async function shopPages(page) {
  const jobOf = async (queue, key) => {
    await page.open(`queue?name=${queue}&find=${key}`);
    return page.locator("tbody th a").getAttribute("href");
  };
  return {
    overview: "./", dead: "queue?name=emails&state=dead", delayed: "queue?name=emails&state=delayed", busy: "queue?name=thumbnails",
    "no-jobs": "queue?name=emails&state=blocked", search: "queue?name=invoices&find=customer-1",
    groups: "groups?name=invoices", "no-groups": "groups?name=emails", schedules: "schedules?name=emails", "no-schedules": "schedules?name=reports",
    settings: "settings?name=emails", picture: "picture?name=emails",
    "job-dead": await jobOf("emails", "receipt-bo"), "job-completed": await jobOf("emails", "welcome"),
    "job-binary": await jobOf("reports", "march"), "job-blocked": await jobOf("reports", "publish"),
    "no-job": `job?name=emails&id=${"0".repeat(32)}`, error: "queue?name=absent",
    containers: "containers", deque: "container?name=inbox", map: "container?name=orders", "no-values": "container?name=seen", recovery: "recovery",
  };
}
