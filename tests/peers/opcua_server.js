// An OPC UA server on node-opcua. Its options are in the JSON file named by the one argument (see
// node_opcua.py). Each line of standard input is a JSON command, answered by one line of output;
// the server ends when its input closes.
const fs = require("fs");
const readline = require("readline");
const ua = require("node-opcua");

const options = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const cells = new Map();
let moving = [];
const counts = { writes: 0, stamped: 0 };

function addNode(namespace, parent, name, { type, value, writable }) {
  const isArray = Array.isArray(value);
  const wide = type.endsWith("Int64");
  const cell = { value, status: "Good", writes: 0 };
  const access = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const node = namespace.addVariable({
    componentOf: parent,
    nodeId: `s=${name}`,
    browseName: name,
    dataType: type,
    valueRank: isArray ? 1 : -1,
    accessLevel: access,
    userAccessLevel: access,
  });
  const variant = () => ({
    dataType: type,
    arrayType: isArray ? ua.VariantArrayType.Array : ua.VariantArrayType.Scalar,
    value: wide ? [Math.floor(cell.value / 2 ** 32) >>> 0, cell.value >>> 0] : cell.value,
  });
  cell.publish = () => node.setValueFromSource(variant(), ua.StatusCodes[cell.status]);
  cell.current = () => {
    const held = node.readValue().value.value;
    if (wide) return (held[0] | 0) * 2 ** 32 + held[1];
    return isArray ? Array.from(held) : held;
  };
  cell.publish();
  const write = node.writeValue;
  node.writeValue = function (context, dataValue, ...rest) {
    cell.writes++;
    counts.writes++;
    if (dataValue.sourceTimestamp || dataValue.serverTimestamp) counts.stamped++;
    return write.call(this, context, dataValue, ...rest);
  };
  cells.set(name, cell);
}

function move() {
  const now = Date.now() / 1000;
  moving.forEach((name, k) => {
    const cell = cells.get(name);
    const at = (offset) => 50 + Math.sin(now + k + offset);
    cell.value = Array.isArray(cell.value) ? cell.value.map((_, j) => at(j)) : at(0);
    cell.publish();
  });
}

function commands(server) {
  return {
    get: ({ names }) => names.map((name) => cells.get(name).current()),
    set: ({ values, status }) =>
      Object.entries(values).forEach(([name, value]) => {
        const number = typeof value === "string" && value.match(/^(NaN|-?Infinity)$/);
        Object.assign(cells.get(name), { value: number ? Number(value) : value, status }).publish();
      }),
    move: ({ names }) => void (moving = names),
    counts: ({ name }) =>
      name ? { writes: cells.get(name).writes } : { ...counts, sessions: server.currentSessionCount },
  };
}

async function main() {
  const manager = (name, acceptAll) =>
    new ua.OPCUACertificateManager({
      rootFolder: `${options.folder}/${name}`,
      automaticallyAcceptUnknownCertificate: acceptAll,
    });
  const secure = options.security.some((mode) => mode !== "None");
  const server = new ua.OPCUAServer({
    port: options.port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityModes: options.security.map((mode) => ua.MessageSecurityMode[mode]),
    securityPolicies: [
      ...(options.security.includes("None") ? ["None"] : []),
      ...(secure ? options.policies : []),
    ].map((name) => ua.SecurityPolicy[name]),
    allowAnonymous: !Object.keys(options.users).length,
    userManager: { isValidUser: (name, password) => options.users[name] === password },
    serverCertificateManager: manager("pki", options.trust_clients),
    userCertificateManager: manager("users", true),
    serverCapabilities: {
      maxSessions: options.max_sessions,
      operationLimits: { maxNodesPerRead: options.max_nodes, maxNodesPerWrite: options.max_nodes },
    },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  for (let k = 0; k < options.shift; k++) space.registerNamespace(`urn:filler:${k}`);
  const namespace = space.registerNamespace(options.namespace);
  let parent;
  Object.entries(options.nodes).forEach(([name, node], k) => {
    // Adding to a parent gets slower the more children it has.
    if (k % 100 === 0) {
      const browseName = k ? `Plant${k / 100}` : "Plant";
      parent = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName });
    }
    addNode(namespace, parent, name, node);
  });
  server.on("session_activated", (session) => {
    counts.login = session.userIdentityToken.constructor.name;
  });
  await server.start();
  setInterval(move, 100);
  const handlers = commands(server);
  readline
    .createInterface({ input: process.stdin })
    .on("line", (line) => {
      const command = JSON.parse(line);
      console.log("reply " + JSON.stringify(handlers[command.do](command) ?? null));
    })
    .on("close", () => process.exit(0));
  console.log("ready");
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
