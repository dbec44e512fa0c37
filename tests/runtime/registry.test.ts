import assert from "node:assert/strict";
import { orderModules } from "../../runtime/module-order.ts";
import { fakeMachine } from "../support/machine.ts";

const module = (name, rest = {}) => ({ name, setup() {}, ...rest });
const order = (board, extras) => orderModules(board, extras).map(({ name }) => name).join(" ");
const cpu = module("cpu", { provides: ["cpu"] });
const chip = module("chip", { needs: ["cpu"] });

Deno.test("list order holds, but for what is needed sooner", () => {
  const extras = [module("a", { needs: ["x"] }), module("b"), module("c", { provides: ["x"] })];
  assert.equal(order([cpu, chip], extras), "cpu chip c a b");
});

Deno.test("whoever uses a role comes after its last provider", () => {
  const extras = [module("plain"), module("wrapper", { provides: ["cpu"] })];
  assert.equal(order([cpu, chip], extras), "cpu wrapper chip plain");
  assert.equal(order([cpu, module("other")], extras), "cpu other wrapper plain");
});

Deno.test("a provider with the board's name takes its place, unless it needs it", () => {
  const [plain, mine] = [module("plain"), { ...cpu }];
  assert.deepEqual(orderModules([cpu, chip], [plain, mine]), [mine, chip, plain]);
  assert.equal(orderModules([cpu], [plain, mine])[0], mine);
  assert.equal(order([cpu, chip], [{ ...cpu, needs: ["cpu"] }]), "cpu cpu chip");
});

Deno.test("missing needs, circles and twins are named", () => {
  const refused = (extras, message) =>
    assert.throws(() => order([cpu], extras), { name: "InputError", message });
  refused([module("a", { needs: ["gpu"] })], /"a" needs "gpu".*provide cpu/);
  refused([module("a", { provides: ["x"], needs: ["x"] })], /"a" needs "x"/);
  refused([
    module("a", { provides: ["x"], needs: ["y"] }),
    module("b", { provides: ["y"], needs: ["x"] }),
  ], /a -> b -> a/);
  refused([module("a"), module("a")], /two modules are named "a"/);
  refused([chip, chip], /"chip" is listed twice/);
  const disk = () => module("disk", { repeatable: true });
  assert.equal(order([], [disk(), disk()]), "disk disk");
});

Deno.test("a failed set-up unwinds in reverse, past a failed disposal", async () => {
  const log = [];
  const tidy = (name, dispose = () => void log.push(name)) =>
    module(name, { setup: () => Promise.resolve({ dispose }) });
  const modules = [
    tidy("a"),
    tidy("b", () => Promise.reject(new Error("stuck"))),
    tidy("c"),
    module("d", { setup: () => Promise.reject(new Error("no luck")) }),
    tidy("e"),
  ];
  await assert.rejects(fakeMachine({ modules }), /no luck/);
  assert.deepEqual(log, ["c", "a"]);

  const vm = await fakeMachine({ modules: modules.slice(0, 2) });
  await assert.rejects(vm[Symbol.asyncDispose](), /stuck/);
  await vm[Symbol.asyncDispose]();
  assert.deepEqual(log, ["c", "a", "a"]);
});

Deno.test("a module is held to what it declares", async () => {
  const refused = (rest, message) =>
    assert.rejects(fakeMachine({ modules: [module("m", rest)] }), { name: "InputError", message });
  await refused({ provides: ["x"] }, /"m" lists "x" in provides/);
  await refused({ setup: (vm) => vm.provide("x", 1) }, /"m" must list "x"/);
  await refused({ setup: (vm) => vm.service("x") }, /"m" uses "x" before/);
});

Deno.test("providers form a chain, and vm.modules describes them", async () => {
  const link = (name, make) =>
    module(name, {
      provides: ["x"],
      setup(vm) {
        vm.provide("x", make(vm));
        return { describe: () => ({ name }) };
      },
    });
  await using vm = await fakeMachine({
    modules: [link("inner", () => 1), link("outer", (vm) => [vm.service("x")])],
  });
  assert.deepEqual(vm.service("x"), [1]);
  assert.deepEqual(vm.modules.map((m) => m.describe()?.name), [undefined, "inner", "outer"]);
});
