# Alerts for mcastd. List this file under `rule_files`, and name the scrape job `mcastd`.
# The ranges suit a scrape interval of up to a minute.
groups:
  - name: mcastd
    rules:
      - alert: McastdNotScraped
        expr: up{job="mcastd"} == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "mcastd on {{ $labels.instance }} does not answer"
          remedy: Run `systemctl status mcastd`. If it runs, check `metrics` in its configuration, and the firewall.

      - alert: McastdReloadFailed
        expr: increase(mcastd_events_total{event="failed-reloads"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A reload has failed on {{ $labels.instance }}"
          remedy: "`mcastd reload` prints the error. Mend it before a restart, which an invalid file would fail."

      # A LAN loses its carrier when its only viewer is switched off. Remove the matcher if yours never do.
      - alert: McastdInterfaceDown
        expr: mcastd_interface_up{role!="downstream"} == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} is down for {{ $labels.family }}"
          remedy: "`mcastd doctor` says whether the link is absent, down, without carrier or unusable."

      # Devices join some groups unasked, to which nobody sends, so an idle upstream may have groups too.
      # The next alert therefore wants as many as there were while data came.
      - record: mcastd:upstream_groups:while_receiving
        expr: |
          max_over_time(mcastd_interface_groups{role="upstream"}[5m])
          and ignoring (direction) irate(mcastd_interface_data_packets_total{direction="in"}[5m]) > 0

      - alert: McastdUpstreamWithoutData
        expr: |
          mcastd_interface_groups{role="upstream"} > 0
          and mcastd_interface_groups >= min_over_time(mcastd:upstream_groups:while_receiving[6h])
          and ignoring (direction) irate(mcastd_interface_data_packets_total{direction="in"}[5m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} has {{ $labels.family }} groups, but its data has stopped"
          remedy: "`mcastd doctor` says whether the provider sends nothing, or this box drops it."

      # Groups to which nobody sends are silent too, but no backup has a flow for them.
      - alert: McastdChannelsOnBackup
        expr: |
          mcastd_upstream_silent_channels > 0
          and on (instance, family) (mcastd_upstream_routes > 0 unless mcastd_upstream_silent_channels > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Channels are silent on {{ $labels.interface }} of {{ $labels.instance }}, and a backup is in use"
          remedy: "`mcastd show routes` names them. If that upstream should deliver them, ask its provider."

      # Only limits, since a policy that refuses does what it is there for.
      - alert: McastdInterfaceAtLimit
        expr: rate(mcastd_interface_refusals_total{reason=~".*max-.*|.*-limit"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} keeps refusing joins or flows: {{ $labels.reason }}"
          remedy: "`mcastd doctor` names the sender and the setting. Raise the limit, or stop the host that floods."

      - alert: McastdRelayAtLimit
        expr: rate(mcastd_amt_relay_refusals_total{reason=~"max-.*|tunnel-limit"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The AMT relay on {{ $labels.instance }} keeps refusing gateways or joins: {{ $labels.reason }}"
          remedy: "`mcastd doctor` names the gateway and the setting. Raise the limit, or deny it in `gateway-policy`."

      # With DRIAD, a gateway has no tunnel until a channel is wanted.
      - alert: McastdGatewayDown
        expr: |
          mcastd_amt_gateway_up == 0
          and on (instance, interface) (
            rate(mcastd_amt_gateway_messages_total{type=~"discoveries|requests"}[5m]) > 0
            or mcastd_interface_groups > 0
          )
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The AMT gateway {{ $labels.interface }} on {{ $labels.instance }} reaches no relay"
          remedy: Run `mcastd doctor`. Check the relay's address and policy, the route, and UDP port 2268.

      - alert: McastdBgpNeighborDown
        expr: mcastd_bgp_neighbor_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no BGP session with {{ $labels.neighbor }}"
          remedy: "`mcastd doctor` quotes the last error. Check both configurations, the route, and TCP port 179."

      # Not `unwanted` or `wrong-peer`, which come with every change of channel or relay.
      - alert: McastdTunnelDrops
        expr: rate(mcastd_tunnel_packets_total{outcome=~"send-failures|queue-drops|control-drops|too-big"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} keeps dropping packets: {{ $labels.outcome }}"
          remedy: For too-big, send smaller packets. For send-failures, check routes and firewall. Otherwise lower the load.
