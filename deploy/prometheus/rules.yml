# Every service on a ledger reports the same books, so those are combined with max.
# Each counts only its own requests and bids, so those are summed.
groups:
  - name: evenbid
    rules:
      - record: campaign:evenbid_active:max
        expr: max by (job, campaign) (evenbid_campaign_active)
      - record: campaign:evenbid_budget:max
        expr: max by (job, campaign) (evenbid_campaign_budget)
      - record: campaign:evenbid_spent:max
        expr: max by (job, campaign) (evenbid_campaign_spent)
      - record: campaign:evenbid_target_spent:max
        expr: max by (job, campaign) (evenbid_campaign_target_spent)
      # Spend less plan, as a share of the budget.
      - record: campaign:evenbid_lead:ratio
        expr: (campaign:evenbid_spent:max - campaign:evenbid_target_spent:max) / campaign:evenbid_budget:max
      # The last hour's spend over what would finish the budget on time. A top-up voids it for an hour.
      - record: campaign:evenbid_pace:ratio1h
        expr: |
          delta(campaign:evenbid_spent:max[1h]) / (delta(campaign:evenbid_target_spent:max[1h]) > 0)
            * (campaign:evenbid_budget:max - campaign:evenbid_target_spent:max)
            / (campaign:evenbid_budget:max - campaign:evenbid_spent:max > 0)
          unless changes(campaign:evenbid_budget:max[1h]) > 0

      - alert: EvenbidOffPace
        expr: |
          (
            (campaign:evenbid_lead:ratio < -0.05 and campaign:evenbid_pace:ratio1h < 0.8)
            or (campaign:evenbid_lead:ratio > 0.05 and campaign:evenbid_pace:ratio1h > 1.25)
          )
          and campaign:evenbid_active:max == 1
          unless on (job, campaign) increase(evenbid_campaign_no_bids_total{reason="goal_reached"}[1h]) > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.campaign }} is {{ $value | humanizePercentage }} of its budget from plan"
          description: It is not closing the gap. Its page in the dashboard says why.

      - alert: EvenbidNoBids
        expr: |
          sum by (job, campaign) (increase(evenbid_bids_total[15m])) == 0
          and min_over_time(campaign:evenbid_active:max[15m]) == 1
          and campaign:evenbid_active:max
          unless on (job, campaign)
            increase(evenbid_campaign_no_bids_total{reason=~"budget_spent|daily_cap|goal_reached"}[15m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.campaign }} is active, and has stopped bidding"
          description: Its funnel in the dashboard shows whether requests arrive, and what stops them.

      - alert: EvenbidBidsWithoutNotices
        expr: |
          sum by (job, campaign) (increase(evenbid_bids_total[30m])) > 200
          and max by (job, campaign) (increase(evenbid_campaign_wins_total[30m])) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.campaign }} bids, and hears of no wins"
          description: If the exchange cannot reach service.public_url, money is being spent uncounted.

      - alert: EvenbidLateWins
        expr: |
          max by (job, campaign) (increase(evenbid_campaign_late_wins_total[15m]))
            > 0.01 * max by (job, campaign) (increase(evenbid_campaign_wins_total[15m]))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.campaign }} is charged for wins after their window"
          description: Late wins can take spend past the budget. Lengthen notice_window.

      - alert: EvenbidNoticesRefused
        expr: |
          sum by (job, outcome) (increase(evenbid_notices_total{outcome=~"bad_price|expired|unsettled"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "Signed notices went uncharged or had no readable price: {{ $labels.outcome }}"
          description: The books may differ from the exchange's invoice.

      - alert: EvenbidStoreDown
        expr: evenbid_ledger_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot use its ledger"
          description: It makes no bids, and keeps notices on disk. Its /readyz gives the cause.

      - alert: EvenbidEventLogStopped
        expr: evenbid_event_log_overdue_seconds > 600
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has stopped writing its event log"
          description: Its log gives the cause. After six hours the files will lack events.

      - alert: EvenbidServiceDown
        expr: up{job=~"evenbid.*"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Notices that are sent to it are lost unless the exchange repeats them.

      - alert: EvenbidLongFluidFallback
        expr: evenbid_campaign_table_missing == 1 and evenbid_campaign_active == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.campaign }} has no table on {{ $labels.instance }}"
          description: It bids by the fluid formula. Look for "no table" in the log, and at the free disk space.
