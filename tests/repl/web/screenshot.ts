/** Takes the picture for the README: `deno run -A tests/repl/web/screenshot.ts FILE.png`. */

import { demoGuest, Vm } from "../../../mod.ts";
import { serveWeb } from "../../../repl/web/server.ts";
import { openBrowser } from "./browser.ts";

await using vm = await Vm.create(demoGuest());
await using server = await serveWeb(vm);
await using browser = await openBrowser();
const { page, see, type } = browser;
await page.goto(server.url);
vm.resume();
await see("#console", "guest#");
for (const line of ["write 1 hello", "read 1", "ping", "run heap", "bug loop"]) {
  await vm.console.expect("guest# ");
  await type(line);
}
await see("#findings", "descriptor-loop");
await page.click("#pause");
await see("#status", "paused");
await page.locator("figure", { hasText: "blk0" }).locator("summary").first().click();
await page.screenshot({ path: Deno.args[0], animations: "disabled" });
