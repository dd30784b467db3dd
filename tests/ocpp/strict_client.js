// One session from a client that we did not write, which checks every frame against the schemas.
const { RPCClient } = require("ocpp-rpc");

const [endpoint, password, protocol, timestamp] = process.argv.slice(2);
const client = new RPCClient({ endpoint, password, identity: "s", protocols: [protocol], strictMode: true, reconnect: false });
client.on("strictValidationFailure", (failure) => {
  console.error(failure);
  process.exit(1);
});

const ANSWERS = {
  GetConfiguration: { configurationKey: [] },
  GetVariables: { getVariableResult: [{ attributeStatus: "UnknownVariable", component: { name: "a" }, variable: { name: "b" } }] },
  SetVariables: { setVariableResult: [{ attributeStatus: "Accepted", component: { name: "a" }, variable: { name: "b" } }] },
};
const steered = new Promise((resolve) => {
  client.handle(({ method, params }) => {
    if (method === "SetChargingProfile" && JSON.stringify(params).includes('"TxProfile"')) resolve();
    return ANSWERS[method] ?? { status: "Accepted" };
  });
});

async function version16() {
  await client.call("BootNotification", { chargePointVendor: "a", chargePointModel: "b" });
  await client.call("Authorize", { idTag: "card" });
  const { transactionId } = await client.call("StartTransaction", { connectorId: 1, idTag: "card", meterStart: 100, timestamp });
  await steered;
  await client.call("MeterValues", { connectorId: 1, transactionId, meterValue: [{ timestamp, sampledValue: [{ value: "200" }] }] });
  await client.call("StopTransaction", { transactionId, meterStop: 300, timestamp });
}

async function version201() {
  const idToken = { idToken: "card", type: "ISO14443" };
  const event = (eventType, seqNo) => client.call("TransactionEvent", {
    eventType, seqNo, timestamp, idToken, triggerReason: "Trigger", evse: { id: 1 }, transactionInfo: { transactionId: "t" },
    meterValue: [{ timestamp, sampledValue: [{ value: 100 + 100 * seqNo }] }],
  });
  await client.call("BootNotification", { reason: "PowerUp", chargingStation: { vendorName: "a", model: "b" } });
  await client.call("Authorize", { idToken });
  await event("Started", 0);
  await steered;
  await event("Updated", 1);
  await event("Ended", 2);
}

client.connect().then(protocol === "ocpp1.6" ? version16 : version201).then(() => client.close());
