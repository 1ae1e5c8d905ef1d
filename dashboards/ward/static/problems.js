// The service's problems in a nurse's words: what does not work, and what to do meanwhile.

const ROUNDS = "Check on residents in person, and tell IT now.";

// The first pattern that fits a part's name gives its banner. The gravest stand first.
const WORDS = [
  [/^(broker|probe)$/, "alarm", "Sleepward is not receiving data from the wearables.", ROUNDS],
  [/^journal$/, "alarm", "Sleepward cannot store new data.", `No new alert can appear. ${ROUNDS}`],
  [/^(cluster|partition)/, "alarm", "Some residents are not being watched right now.", ROUNDS],
  [/^source:[^:]+$/, "alarm", "Sleepward is not receiving data from some wearables.", "Check on anyone without recent data, and tell IT now."],
  [/^(source:.+:silent|max_devices|mqtt_logins)$/, "caution", "Data from some wearables may not be reaching Sleepward.", "Check on anyone without recent data, and tell IT."],
  [/^(broker|source:.+):gap$/, "caution", "Some earlier data from the wearables may be missing.", "Check on anyone without recent data, and tell IT."],
  [/^(scoring|queue|.+:protocol)$/, "caution", "Some residents’ newest data is held up.", "Check on anyone without recent data."],
  [/^(embedded_broker$|nodes$|qos0)/, "caution", "The service that the wearables send to has a problem.", "Check on anyone without recent data."],
  [/^retained_readings$/, "caution", "An erasure is not finished.", "That does not affect this page. Tell IT."],
  [/^mqtt_certificate$/, "caution", "The wearables may be unable to connect, now or soon.", "Tell IT today."],
  [/^(notify|mqtt|mqtt_status)\b/, "caution", "Alerts may not reach phones or other systems.", "Keep an eye on this page."],
  [/^outbox$/, "caution", "Messages to phones or other systems are running late.", "Keep an eye on this page."],
  [/^clock$/, "caution", "Sleepward’s clock may be wrong.", "Do not rely on the times on this page."],
  [/^disk$/, "caution", "Sleepward is running out of disk space.", "Tell IT today."],
  [/^heartbeat$/, "caution", "IT may not be told if Sleepward stops.", "Tell IT today."],
  [/^influx/, "caution", "The charts in Grafana are not up to date.", "That does not affect this page."],
  [/^/, "caution", "A part of Sleepward does not work.", "This page may be incomplete. Tell IT."],
];

/** One entry for each kind of problem, with the service's own words in `details`. */
export function explain(problems) {
  const found = WORDS.map(([, kind, headline, advice]) => ({ kind, headline, advice, details: [] }));
  for (const [part, problem] of Object.entries(problems)) {
    found[WORDS.findIndex(([pattern]) => pattern.test(part))].details.push(`${part}: ${problem}`);
  }
  return found.filter(({ details }) => details.length);
}
